/* What a program needs from the machine it runs on, with no libc. A port starts the program, gives
 * it input.bin to read and output.bin to write, and stops it with an exit status. */
#ifndef LB_PORT_H
#define LB_PORT_H

#include <stddef.h>
#include <stdint.h>

#define LB_INPUT_FILE "input.bin"
#define LB_OUTPUT_FILE "output.bin"

/* machine.py puts these into words. */
enum {
    LB_EXIT_IO = 10,
    LB_EXIT_WEIGHTS,
    LB_EXIT_KERNELS,
    LB_EXIT_LENGTH,
    LB_EXIT_MEMORY,
    LB_EXIT_FAULT
};

/* The program. It returns its exit status. */
int lb_main(void);

/* These move all `size` bytes, or stop the program. */
void lb_port_read(void *to, size_t size);
void lb_port_write(const void *from, size_t size);

/* On a board only: ticks of its clock since the first call, which starts it. */
uint64_t lb_port_ticks(void);

static inline uint32_t lb_read_word(void) {
    uint32_t word;
    lb_port_read(&word, sizeof word);
    return word;
}

static inline void lb_write_word(uint32_t word) { lb_port_write(&word, sizeof word); }

#endif
