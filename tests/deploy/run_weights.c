/* Checks each weights file, and runs those that pass on every set of kernels. It prints a line for
 * each: its status, and then the outputs of each set. A model of any length runs on others too.
 * With $TILES it runs batches too, and the status is -1 if their outputs differ in any bit.
 * Each buffer has exactly its promised size, so that the address sanitiser sees any overrun. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine.h"

#define TILE 9 /* beats: eight abreast, and one by itself */

/* With no `samples`, on the usual length. */
static void run(const lb_header *header, size_t samples) {
    const lb_layer *first = (const void *)(header + 1);
    const size_t size = samples ? first->channels * samples : header->input_size;
    const size_t room = samples ? lb_scratch(header, samples) : header->scratch + LB_SLACK;
    float *scratch = calloc(room, sizeof(float)), *input = malloc(size * sizeof(float));
    float *output = malloc(header->output_size * sizeof(float));
    for (size_t i = 0; i < size; i++) input[i] = ((float)(i * 37 % 161) - 80) / 32;
    for (int kernels = 0; room && kernels <= lb_best_kernels(); kernels++) {
        if (samples) lb_run_length(header, kernels, scratch, input, samples, output, 1);
        else lb_run(header, kernels, scratch, input, output, 1);
        for (size_t i = 0; !samples && i < header->output_size; i++) printf(" %.9g", output[i]);
    }
    free(scratch);
    free(input);
    free(output);
}

/* Whether a batch in tiles gives each beat what it gets alone. */
static int tiles_agree(const lb_header *header) {
    const lb_layer *first = (const void *)(header + 1);
    const size_t samples = header->layers && first->op == LB_SIZES ? first->length : 1;
    const size_t size = TILE * (size_t)header->input_size, outputs = TILE * header->output_size;
    float *scratch = calloc(2 * TILE * (lb_scratch(header, samples) + LB_SLACK), sizeof(float));
    float *input = malloc(size * sizeof(float)), *alone = malloc(outputs * sizeof(float));
    float *tiled = malloc(outputs * sizeof(float));
    int agree = 1;
    for (size_t i = 0; i < size; i++) input[i] = ((float)(i * 37 % 161) - 80) / 32;
    lb_run(header, 0, scratch, input, alone, TILE);
    for (int kernels = 1; kernels <= lb_best_kernels(); kernels++) {
        lb_run_tiled(header, kernels, scratch, input, samples, tiled, TILE, TILE);
        agree &= !memcmp(alone, tiled, outputs * sizeof(float));
    }
    free(scratch);
    free(input);
    free(alone);
    free(tiled);
    return agree;
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        FILE *file = fopen(argv[i], "rb");
        const size_t size = (fseek(file, 0, SEEK_END), (size_t)ftell(file));
        lb_header *weights = malloc(size);
        const int status = lb_check(weights, (rewind(file), fread(weights, 1, size, file)));
        printf("%d", status == LB_OK && getenv("TILES") && !tiles_agree(weights) ? -1 : status);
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
