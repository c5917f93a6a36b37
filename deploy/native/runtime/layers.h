/* The layers, around the kernels. Included once for each instruction set, with LB_ISA and
 * LB_TARGET defined, so that the compiler vectorises these plain loops for it too.
 * The switches turn lengths into constants: most layers are too short to pay for a loop. */

LB_TARGET LB_INLINE float LB_NAME(lb_clamp)(float x, float low, float high) {
    x = x > low ? x : low;
    return x < high ? x : high;
}

/* input (channels, length) -> the same as bytes */
LB_TARGET static void LB_NAME(lb_round)(const lb_layer *l, const float *restrict input,
                                        uint8_t *restrict bytes) {
    const size_t size = (size_t)l->channels * l->length;
    const float per_unit = l->per_unit, offset = (float)l->zero + 0.5f;
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(int32_t)LB_NAME(lb_clamp)(input[i] * per_unit + offset, 0, 255);
}

#include "lookup.h"
#include "tiled.h"

/* input (channels, length) -> output (channels, out_length). A mean counts padding as zeros. */
LB_TARGET static void LB_NAME(lb_pool)(const lb_layer *l, const float *restrict input,
                                       float *restrict output) {
    const int largest = l->op == LB_MAX_POOL;
    const float share = 1.0f / (float)l->taps;
    const size_t channels = l->channels, stride = l->stride;
    for (size_t i = 0; i < channels * l->out_length; i++) output[i] = largest ? -FLT_MAX : 0;
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const int32_t first = (int32_t)(tap * l->dilation) - (int32_t)l->padding;
        const lb_span span = lb_inside(l, first, l->out_length);
        const size_t count = (size_t)(span.to - span.from);
        for (size_t c = 0; count && c < channels; c++) {
            const float *x = input + c * l->length + (first + span.from * (int32_t)stride);
            float *y = output + c * l->out_length + span.from;
            if (!largest)
                for (size_t i = 0; i < count; i++) y[i] += share * x[i * stride];
            else if (stride == 1)
                for (size_t i = 0; i < count; i++) y[i] = x[i] > y[i] ? x[i] : y[i];
            else
                for (size_t i = 0; i < count; i++)
                    y[i] = x[i * stride] > y[i] ? x[i * stride] : y[i];
        }
    }
}

/* x (channels, length), in place */
LB_TARGET LB_INLINE void LB_NAME(lb_affine)(size_t length, size_t channels,
                                            const float *restrict scale,
                                            const float *restrict shift, float *restrict x) {
    for (size_t c = 0; c < channels; c++)
        for (size_t t = 0; t < length; t++)
            x[c * length + t] = x[c * length + t] * scale[c] + shift[c];
}

/* All that follows a layer's op, on x (out_channels, out_length) in place. */
LB_TARGET static void LB_NAME(lb_finish)(const lb_layer *l, const void *weights,
                                         const float *restrict residual, float *restrict x) {
    const size_t channels = l->out_channels, size = channels * l->out_length;
    const float low = l->low, high = l->high, sum_low = l->sum_low, sum_high = l->sum_high;
    if (l->affine != LB_NONE) {
        const float *scale = LB_AT(float, weights, l->affine), *shift = scale + channels;
        switch (l->out_length) {
        case 1: LB_NAME(lb_affine)(1, channels, scale, shift, x); break;
        case 2: LB_NAME(lb_affine)(2, channels, scale, shift, x); break;
        case 4: LB_NAME(lb_affine)(4, channels, scale, shift, x); break;
        case 8: LB_NAME(lb_affine)(8, channels, scale, shift, x); break;
        default: LB_NAME(lb_affine)(l->out_length, channels, scale, shift, x);
        }
    }
    if (residual)
        for (size_t i = 0; i < size; i++)
            x[i] = LB_NAME(lb_clamp)(LB_NAME(lb_clamp)(x[i], low, high) + residual[i], sum_low,
                                     sum_high);
    else if (low > -FLT_MAX || high < FLT_MAX)
        for (size_t i = 0; i < size; i++) x[i] = LB_NAME(lb_clamp)(x[i], low, high);
}

LB_TARGET static void LB_NAME(lb_layers)(const void *weights, lb_lookup_kernel *look_up,
                                         float *scratch) {
    const lb_header *header = LB_AT(lb_header, weights, 0);
    const lb_layer *l = LB_AT(lb_layer, weights, sizeof *header);
    for (uint32_t left = header->layers; left; left--, l++) {
        const float *input = scratch + l->input;
        const float *residual = l->residual == LB_NONE ? NULL : scratch + l->residual;
        float *output = scratch + l->output, *stage = scratch + header->stage;
        if (l->op == LB_MAP)
            memcpy(output, input, (size_t)l->channels * l->length * sizeof(float));
        else if (l->op == LB_LOOKUP)
            LB_NAME(lb_lookup)(l, weights, look_up, input, (uint8_t *)stage, output);
        else if (l->op >= LB_DENSE)
            LB_NAME(lb_convolve)(l, weights, input, stage, output);
        else
            LB_NAME(lb_pool)(l, input, output);
        LB_NAME(lb_finish)(l, weights, residual, output);
    }
}

#undef LB_ISA
#undef LB_TARGET
