# With no C compiler: pip install ziglang, then make CC="python3 -m ziglang cc"
CFLAGS ?= -O3
STANDARD = -std=c99 -ffp-contract=off
HEADERS = $(wildcard *.h internal/*.h internal/*/*.h internal/*/*/*.h)

example: main.c model.o model.h
	$(CC) $(STANDARD) $(CFLAGS) $(LDFLAGS) -DLB_EXAMPLE main.c model.o -o $@ -lm

model.o: model.c $(HEADERS)
	$(CC) $(STANDARD) $(CFLAGS) -c model.c -o $@

# `make stream`, where the model can follow the beat detector
-include chain.mk

clean:
	rm -rf example stream model.o chain.o build

.PHONY: clean
