/* Runs many weights files through one engine. Numbers are uint32 or float32.
 *   input:  jobs; for each: weights' bytes, kernels, batch, a beat's values, the weights, the beats
 *   output: lb_best_kernels(); for each job: a beat's outputs, then (batch, outputs) */

#include <string.h>

#include "engine.h"
#include "port.h"

#ifdef __linux__
#define ARENA_BYTES (512u << 20)
#else
#define ARENA_BYTES (3584u << 10)
#endif

static float arena[ARENA_BYTES / sizeof(float)];

static int run_job(void) {
    const uint32_t size = lb_read_word(), kernels = lb_read_word();
    const uint32_t batch = lb_read_word(), values = lb_read_word();
    const lb_header *h = (const lb_header *)arena;
    uint64_t floats;
    float *input, *output, *scratch;
    if (kernels > (uint32_t)lb_best_kernels()) return LB_EXIT_KERNELS;
    if (size > sizeof arena) return LB_EXIT_MEMORY;
    lb_port_read(arena, size);
    if (lb_check(arena, size)) return LB_EXIT_WEIGHTS;
    if (values != h->input_size) return LB_EXIT_LENGTH;
    floats = (uint64_t)batch * ((uint64_t)values + h->output_size) + h->scratch + LB_SLACK;
    if (size / sizeof(float) + 1 + floats > sizeof arena / sizeof(float)) return LB_EXIT_MEMORY;

    input = arena + size / sizeof(float) + 1;
    output = input + (size_t)batch * values;
    scratch = output + (size_t)batch * h->output_size;
    memset(input, 0xFF, (size_t)floats * sizeof(float)); /* NaN, so no job leans on the last one */
    lb_port_read(input, (size_t)batch * values * sizeof(float));
    lb_run(arena, (int)kernels, scratch, input, output, batch);
    lb_write_word(h->output_size);
    lb_port_write(output, (size_t)batch * h->output_size * sizeof(float));
    return 0;
}

int lb_main(void) {
    int status = 0;
    lb_write_word((uint32_t)lb_best_kernels());
    for (uint32_t jobs = lb_read_word(); jobs && !status; jobs--) status = run_job();
    return status;
}
