/* The integer layers, and the arithmetic that every set of kernels gives bit for bit.
 *
 * An int8 tensor is (length, channels), and q stands for (q - zero) * scale. A kernel may read
 * LB_OVERREAD bytes past a tensor, the stage or an array. Sums wrap, though the compiler writes no
 * layer in which they can. Every int8 result is clamped to `low` and `high`.
 *
 * A convolution's sum is bias[c] plus its weights times its inputs, where padding is `zero`.
 * lb_put_sum turns that into an output.
 *     bias    int32 [out_channels]
 *     scales  int32 [out_channels], in units of 2^-32; or if `to_float`, float scale[out_channels],
 *             shift[out_channels], low, high
 *
 *     LB_INT_DENSE, LB_INT_SPARSE   see blocks.h
 *     LB_INT_LINES       see lines.h
 *     LB_INT_COPY        see copy.h
 *     LB_INT_DEPTHWISE   values is int8 [taps][channels], or LB_NONE for ones, which makes a mean
 *     LB_INT_MAX_POOL    the largest of the taps that are inside the input
 *     LB_INT_ADD         (x * a + residual * b + offset) >> shift; values is int32 {a, b, offset}
 *     LB_INT_AFFINE      (x * scales[c] + bias[c]) >> shift, with int16 scales
 *     LB_INT_TABLE       values[x + 128]
 *     LB_QUANTISE        lb_quantised of floats (channels, length); values is float {1 / scale}
 *     LB_DEQUANTISE      floats (channels, length), (x - zero) * scale; values is float {scale}
 *
 * LB_INT_AFFINE and LB_QUANTISE also slice and concatenate: they read from element `start` of the
 * input and write from element `out_start` of the output, and their int8 positions lie `pitch` and
 * `out_pitch` apart. The output of LB_INT_ADD, LB_INT_AFFINE and LB_INT_TABLE may be an input. */
#ifndef LB_INTEGER_LAYER_H
#define LB_INTEGER_LAYER_H

#include "../common.h"

/* As long as lb_layer, and the same up to `padding`. */
typedef struct {
    uint32_t op;
    uint32_t input, residual, output; /* an input of LB_NONE is the caller's beat */
    uint32_t channels, length, out_channels, out_length;
    uint32_t taps, stride, dilation, padding;
    uint32_t tile, span;        /* for a layout's own use */
    uint32_t stage, stage_size; /* the place and the words of its working room */
    int16_t zero, out_zero, low, high;
    uint32_t shift, to_float;
    uint32_t bias, scales, steps, index, values; /* byte offsets in the file, or LB_NONE */
    uint32_t start, pitch, out_start, out_pitch;
} lb_int_layer;

typedef union {
    lb_layer floats;
    lb_int_layer integers;
} lb_record;

/* A layer with its addresses, to which `start` and `out_start` have been added. */
typedef struct {
    const lb_int_layer *l;
    const void *file;
    const int8_t *input, *residual;
    int8_t *output;
    void *stage, *shared;   /* the second has room for a stage of each beat, if there are several */
    uint32_t beats;         /* 1, for the kernels of plain.h and micro/ */
    size_t in_apart, apart; /* bytes from a beat's input, and its other tensors, to the next's */
} lb_job;

LB_INLINE int8_t lb_clamped(const lb_int_layer *l, int32_t y) {
    return (int8_t)(y < l->low ? l->low : y > l->high ? l->high : y);
}

/* The high word of the product, rounded: one instruction on Arm. */
LB_INLINE int32_t lb_scaled(uint32_t sum, int32_t scale) {
    return (int32_t)(((int64_t)(int32_t)sum * scale + 0x80000000) >> 32);
}

/* The float of channel `c`, for a layer that is `to_float`. */
LB_INLINE float lb_real(const float *scales, size_t channels, size_t c, uint32_t sum) {
    const float product = (float)(int32_t)sum * scales[c];
    const float low = scales[2 * channels], high = scales[2 * channels + 1];
    float y = product + scales[channels + c];
    y = y > low ? y : low;
    return y < high ? y : high;
}

/* Writes channel `c` of position `t`, from a sum that includes its bias, by the scale of `row`. */
LB_INLINE void lb_put_row(const lb_job *job, size_t t, size_t c, size_t row, uint32_t sum) {
    const lb_int_layer *l = job->l;
    const size_t count = l->out_channels;
    if (l->to_float) {
        float *y = (float *)(void *)job->output;
        y[c * l->out_length + t] = lb_real(LB_AT(float, job->file, l->scales), count, row, sum);
    } else {
        const int32_t y = lb_scaled(sum << l->shift, LB_AT(int32_t, job->file, l->scales)[row]);
        job->output[t * count + c] = lb_clamped(l, y + l->out_zero);
    }
}

LB_INLINE void lb_put_sum(const lb_job *job, size_t t, size_t c, uint32_t sum) {
    lb_put_row(job, t, c, c, sum);
}

/* Rounds halves up, and gives NaN the lowest value. `offset` is out_zero + 128.5, and `low` and
 * `high` are the layer's plus 128. */
LB_INLINE int8_t lb_quantised(float x, float per_unit, float offset, float low, float high) {
    const float product = x * per_unit;
    float y = product + offset;
    y = y > low ? y : low;
    return (int8_t)((int32_t)(y < high ? y : high) - 128);
}

#endif
