/* Checks each weights file, prints its status, and runs those that pass on every set of kernels.
 * Each buffer has exactly its promised size, so that the address sanitiser sees any overrun. */

#include <stdio.h>
#include <stdlib.h>

#include "engine.h"

static void run(const lb_header *header) {
    float *scratch = calloc(header->scratch + LB_SLACK, sizeof(float));
    float *input = malloc(header->input_size * sizeof(float));
    float *output = malloc(header->output_size * sizeof(float));
    for (uint32_t i = 0; i < header->input_size; i++) input[i] = (float)(i % 7) - 3;
    for (int kernels = 0; kernels <= lb_best_kernels(); kernels++)
        lb_run(header, kernels, scratch, input, output, 1);
    free(scratch);
    free(input);
    free(output);
}

int main(int argc, char **argv) {
    for (int i = 1; i < argc; i++) {
        FILE *file = fopen(argv[i], "rb");
        const size_t size = (fseek(file, 0, SEEK_END), (size_t)ftell(file));
        void *weights = malloc(size);
        const int status = lb_check(weights, (rewind(file), fread(weights, 1, size, file)));
        printf("%d\n", status);
        if (status == LB_OK) run(weights);
        free(weights);
        fclose(file);
    }
    return 0;
}
