/* How a convolution's input and weights are laid out. The packer in leanbeat mirrors this.
 *
 * For each tile of outputs the input is copied to the stage with its padding, and with each
 * channel dealt into one line per phase of the stride. One weight then meets `tile` floats that
 * lie side by side, whatever the stride and dilation, and one number says where they start.
 *
 * Sparse weights are sliced ELLPACK: output channels are sorted by their count of non-zeros and
 * cut into slices of `height` rows, and a step holds the next non-zero of every row in a slice.
 * So a slice fills the vector unit even when the tile is short, and sorting keeps the zeros that
 * pad it few. */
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

#define LB_MAX_TILE 64u
#define LB_OVERREAD 4u /* bytes that a kernel may read past the last sparse value */
#define LB_AT(type, weights, offset) ((const type *)((const char *)(weights) + (offset)))

LB_INLINE uint32_t lb_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

LB_INLINE uint32_t lb_height(uint32_t tile) { return lb_min(8, LB_MAX_TILE / tile); }

LB_INLINE uint32_t lb_reach(const lb_layer *l) { return (l->taps - 1) * l->dilation; }

LB_INLINE uint32_t lb_phases(const lb_layer *l) { return lb_min(l->stride, lb_reach(l) + 1); }

/* Floats in one line of the stage. */
LB_INLINE uint32_t lb_pitch(const lb_layer *l) { return l->tile + lb_reach(l) / l->stride; }

/* Where in a channel's lines the given tap starts. */
LB_INLINE uint32_t lb_tap_start(const lb_layer *l, uint32_t tap) {
    const uint32_t at = tap * l->dilation;
    return l->stride == 1 ? at : at % l->stride * lb_pitch(l) + at / l->stride;
}

/* Of the positions first + i * stride for i < count, those with i in [from, to) are in the input. */
typedef struct {
    int32_t from, to;
} lb_span;

LB_INLINE lb_span lb_inside(const lb_layer *l, int32_t first, uint32_t count) {
    const int32_t stride = (int32_t)l->stride, left = (int32_t)l->length - first;
    lb_span span;
    span.to = left <= 0 ? 0 : (int32_t)lb_min(count, (uint32_t)((left + stride - 1) / stride));
    span.from = first >= 0 ? 0 : (stride - 1 - first) / stride;
    if (span.from > span.to) span.from = span.to;
    return span;
}

#endif
