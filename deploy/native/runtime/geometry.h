/* How a convolution's input and weights are laid out. The packer in leanbeat mirrors this.
 *
 * For each tile of outputs the input is copied to the stage with its padding, and with each
 * channel dealt into one line per phase of the stride. One weight then meets `tile` inputs that
 * lie side by side, whatever the stride and dilation, and one number says where they start.
 *
 * Sparse weights are sliced ELLPACK: output channels are sorted by their count of non-zeros and
 * cut into slices of `height` rows, and a step holds the next non-zero of every row in a slice.
 * So a slice fills the vector unit even when the tile is short, and sorting keeps the zeros that
 * pad it few.
 *
 * An integer layer's stage holds bytes, with the rounded input behind it, and its step holds four
 * non-zeros of each row. They are ordered so that neither pair can overflow 16 bits.
 *
 * Where zeros come in blocks, a slice is LB_BLOCK neighbouring output channels, and a step is their
 * weights for one input, under one index. */
#ifndef LB_GEOMETRY_H
#define LB_GEOMETRY_H

#include "engine.h"

#if defined(__GNUC__)
#define LB_INLINE static inline __attribute__((always_inline))
#define LB_UNROLL _Pragma("GCC unroll 16")
#else
#define LB_INLINE static inline
#define LB_UNROLL
#endif

/* GCC unrolls a short loop before it can vectorise it, and then often leaves it scalar. */
#if defined(__GNUC__) && !defined(__clang__)
#define LB_VECTORISE _Pragma("GCC unroll 1")
#else
#define LB_VECTORISE
#endif

#define LB_MAX_TILE 64u
#define LB_LOOKUP_TILE 8u
#define LB_TABLE 128u
#define LB_SUMS_BYTES (LB_LOOKUP_TILE * LB_BLOCK * sizeof(uint32_t)) /* of one slice */
#define LB_OVERREAD 64u /* bytes that a kernel may read past the last sparse value or the stage */
#define LB_AT(type, weights, offset) ((const type *)((const char *)(weights) + (offset)))

LB_INLINE uint32_t lb_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

/* Rows in a slice. */
LB_INLINE uint32_t lb_height(uint32_t op, uint32_t tile) {
    return op == LB_INTEGER ? (tile < 32 ? 2 : 1) : lb_min(8, LB_MAX_TILE / tile);
}

/* Non-zeros of one row in a step. */
LB_INLINE uint32_t lb_depth(uint32_t op) { return op == LB_INTEGER ? 4 : 1; }

LB_INLINE uint32_t lb_reach(const lb_layer *l) { return (l->taps - 1) * l->dilation; }

LB_INLINE uint32_t lb_phases(const lb_layer *l) { return lb_min(l->stride, lb_reach(l) + 1); }

/* Inputs in one line of the stage. */
LB_INLINE uint32_t lb_pitch(const lb_layer *l) { return l->tile + lb_reach(l) / l->stride; }

/* Where in a channel's lines the given tap starts. */
LB_INLINE uint32_t lb_tap_start(const lb_layer *l, uint32_t tap) {
    const uint32_t at = tap * l->dilation;
    return l->stride == 1 ? at : at % l->stride * lb_pitch(l) + at / l->stride;
}

LB_INLINE uint32_t lb_blocks(const lb_layer *l) {
    return (l->out_channels + LB_BLOCK - 1) / LB_BLOCK;
}

/* A lookup layer's stage holds its sums, its padded input and a table's worth of slack, and then
 * its rounded input. This is the size of the second, in bytes. */
LB_INLINE uint64_t lb_padded_size(const lb_layer *l) {
    const uint64_t covered = (uint64_t)(l->out_length - 1) * l->stride + l->taps;
    const uint64_t filled = (uint64_t)l->padding + l->length;
    return (covered > filled ? covered : filled) * l->channels + LB_TABLE;
}

/* Of the positions first + i * stride for i < count, those with i in [from, to) are in the input.
 */
typedef struct {
    int32_t from, to;
} lb_span;

LB_INLINE lb_span lb_inside(const lb_layer *l, int32_t first, uint32_t count) {
    const int32_t stride = (int32_t)l->stride, left = (int32_t)l->length - first;
    lb_span span;
    if (stride == 1) { /* the usual case, without its divisions */
        span.to = left <= 0 ? 0 : (int32_t)lb_min(count, (uint32_t)left);
        span.from = first >= 0 ? 0 : (int32_t)lb_min((uint32_t)-first, (uint32_t)span.to);
        return span;
    }
    span.to = left <= 0 ? 0 : (int32_t)lb_min(count, (uint32_t)((left + stride - 1) / stride));
    span.from = first >= 0 ? 0 : (stride - 1 - first) / stride;
    if (span.from > span.to) span.from = span.to;
    return span;
}

#endif
