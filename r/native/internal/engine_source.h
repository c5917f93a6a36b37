/* The whole engine, as one translation unit: every set of kernels, and the choice among them. */

#include "engine.h"

#include <float.h>
#include <string.h>

#include "check.h"
#include "cpu.h"
#include "kernels_lookup.h"

#define LB_BODY "layers.h"
#include "sets.h"

/* `clock` may be NULL. */
static void lb_run_model(const lb_model *m, int kernels, float *scratch, const float *input,
                         float *output, size_t batch, uint64_t (*clock)(void), uint64_t *ticks) {
    const lb_header *h = m->file;
    void (*run)(const lb_model *, const lb_layer *, lb_lookup_kernel *, float *);
    lb_lookup_kernel *look_up = lb_lookup_kernel_portable;
    run = lb_run_layer_portable;
#if defined(LB_X86)
    if (kernels == LB_AVX2) run = lb_run_layer_avx2;
    if (kernels >= LB_AVX512) run = lb_run_layer_avx512;
    if (kernels == LB_AVX512) look_up = lb_lookup_kernel_avx512;
    if (kernels == LB_AVX512_VBMI) look_up = lb_lookup_kernel_vbmi;
#elif defined(LB_ARM)
    if (kernels == LB_NEON) run = lb_run_layer_neon;
    if (kernels == LB_NEON_DOT) run = lb_run_layer_neon_dot;
#endif
    (void)kernels;
    scratch += (0 - (uintptr_t)scratch) / sizeof(float) % LB_SLACK;
    for (; batch; batch--, input += m->input_size, output += h->output_size) {
        memcpy(scratch + lb_place(m, h->input), input, m->input_size * sizeof(float));
        for (uint32_t index = 0; index < h->layers; index++) {
            lb_layer l;
            if (clock) ticks[index] = clock();
            lb_read_layer(m, index, &l);
            if (l.op != LB_SIZES) run(m, &l, look_up, scratch);
        }
        if (clock) ticks[h->layers] = clock();
        memcpy(output, scratch + lb_place(m, h->output), h->output_size * sizeof(float));
    }
}

LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch) {
    lb_model m;
    lb_open(weights, 0, &m);
    lb_run_model(&m, kernels, scratch, input, output, batch, NULL, NULL);
}

LB_API int lb_run_finite(const lb_call *call) {
    const uint32_t size = LB_AT(lb_header, call->weights, 0)->input_size;
    int finite = 1;
    for (uint32_t i = 0; i < size; i++) finite &= call->input[i] - call->input[i] == 0;
    if (finite) lb_run(call->weights, call->kernels, call->scratch, call->input, call->output, 1);
    return finite;
}

LB_API size_t lb_scratch(const void *weights, size_t samples) {
    lb_model m;
    return samples && lb_open(weights, samples, &m) ? m.scratch + LB_SLACK : 0;
}

LB_API int lb_run_length(const void *weights, int kernels, float *scratch, const float *input,
                         size_t samples, float *output, size_t batch) {
    lb_model m;
    if (!samples || !lb_open(weights, samples, &m) || (m.any_length && !lb_layers_fit(&m, 0)))
        return LB_OTHER_LENGTH;
    lb_run_model(&m, kernels, scratch, input, output, batch, NULL, NULL);
    return LB_OK;
}

LB_API void lb_run_timed(const void *weights, int kernels, float *scratch, const float *input,
                         float *output, uint64_t (*clock)(void), uint64_t *ticks) {
    lb_model m;
    lb_open(weights, 0, &m);
    lb_run_model(&m, kernels, scratch, input, output, 1, clock, ticks);
}
