/* Checks each weights file, and runs those that pass on every set of kernels. It prints a line for
 * each: its status, and then the outputs of each set. A model of any length runs on others too.
 * Each buffer has exactly its promised size, so that the address sanitiser sees any overrun. */

#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

#ifndef LAST_KERNELS
#define LAST_KERNELS lb_best_kernels()
#endif

/* With no `samples`, on the usual length. */
static void run(const lb_header *header, size_t samples) {
    const lb_layer *first = (const void *)(header + 1);
    const size_t size = samples ? first->channels * samples : header->input_size;
    const size_t room = samples ? lb_scratch(header, samples) : header->scratch + LB_SLACK;
    float *scratch = calloc(room, sizeof(float)), *input = malloc(size * sizeof(float));
    float *output = malloc(header->output_size * sizeof(float));
    for (size_t i = 0; i < size; i++) input[i] = ((float)(i * 37 % 161) - 80) / 32;
    for (int kernels = 0; room && kernels <= LAST_KERNELS; kernels++) {
        if (samples) lb_run_length(header, kernels, scratch, input, samples, output, 1);
        else lb_run(header, kernels, scratch, input, output, 1);
        for (size_t i = 0; !samples && i < header->output_size; i++) printf(" %.9g", output[i]);
    }
    free(scratch);
    free(input);
    free(output);
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        FILE *file = fopen(argv[i], "rb");
        const size_t size = (fseek(file, 0, SEEK_END), (size_t)ftell(file));
        lb_header *weights = malloc(size);
        const int status = lb_check(weights, (rewind(file), fread(weights, 1, size, file)));
        printf("%d", status);
        if (status == LB_OK) run(weights, 0);
        if (status == LB_OK && weights->layers && ((lb_layer *)(weights + 1))->op == LB_SIZES)
            for (size_t samples = 1; samples < 2000; samples = 3 * samples + 2)
                run(weights, samples);
        puts("");
        free(weights);
        fclose(file);
    }
    return 0;
}
