/* Checks word_copies.h against bytewise loops, at every alignment, overlap and small size.
 *   output: how many cases were tried, and how many went wrong */

#include "port.h"
#include "word_copies.h"

#define ROOM 96

static unsigned char found[ROOM];
static volatile unsigned char wanted[ROOM];

static int differs(int kind, size_t to, size_t from, size_t size) {
    int wrong = 0;
    for (size_t i = 0; i < ROOM; i++) found[i] = wanted[i] = (unsigned char)i;
    if (kind == 0) memmove(found + to, found + from, size);
    if (kind == 1) memcpy(found + to, found + (from += ROOM / 2), size);
    if (kind == 2) memset(found + to, -56, size);
    for (size_t i = 0; i < size; i++) wanted[to + i] = (unsigned char)(kind == 2 ? 200 : from + i);
    for (size_t i = 0; i < ROOM; i++) wrong |= found[i] != wanted[i];
    return wrong;
}

int lb_main(void) {
    uint32_t tried = 0, wrong = 0;
    for (int kind = 0; kind < 3; kind++)
        for (size_t to = 0; to < 9; to++)
            for (size_t from = 0; from < 9; from++)
                for (size_t size = 0; size < 40; size++, tried++)
                    wrong += (uint32_t)differs(kind, to, from, size);
    lb_write_word(tried);
    lb_write_word(wrong);
    return 0;
}
