/* How a convolution's input and weights are laid out. The packer in leanbeat mirrors this.
 *
 * For each span of outputs the input is copied to the stage with its padding, and with each
 * channel dealt into one line per phase of the stride. One weight then meets inputs that lie side
 * by side, whatever the stride and dilation, and one number says where they start.
 *
 * Dense weights are `values` alone. Vectors run along output channels or along time:
 *     LB_DENSE       [out_channels / LB_BLOCK][taps][channels][LB_BLOCK]
 *     LB_LINES       [out_channels / LB_ROWS][taps][channels][LB_ROWS]
 * LB_QUADS and LB_QUAD_LINES are the same with a quad in place of each weight and each input: the
 * bytes of four neighbouring channels. Neither half of a quad of weights is twice -128.
 *
 * LB_SPARSE is sliced ELLPACK: output channels are sorted by their count of non-zeros and cut into
 * slices of `height` rows, and a step holds the next non-zero of every row in a slice. So a slice
 * fills the vector unit even when the tile is short, and sorting keeps the zeros that pad it few.
 *     rows    uint16 [slices][height], the channel of each row
 *     steps   uint16 [slices]
 *     index   uint16 [steps of all slices][height][depth], places in the stage
 *     values  as index
 * LB_INTEGER's stage holds bytes, and its step four non-zeros of each row. Neither pair of them
 * may overflow 16 bits. So if it is `mirrored`, the stage is followed by a copy with 255 - x for
 * each x, where a weight may meet its input with the other sign; the shift makes up the difference.
 *
 * In LB_BLOCKS, a slice is LB_BLOCK neighbouring output channels, and a step is their weights for
 * one input, under one index. */
#ifndef LB_GEOMETRY_H
#define LB_GEOMETRY_H

#include "engine.h"

#if defined(__GNUC__)
#define LB_INLINE static inline __attribute__((always_inline))
#define LB_APART static __attribute__((noinline))
#define LB_UNROLL _Pragma("GCC unroll 16")
#else
#define LB_INLINE static inline
#define LB_APART static
#define LB_UNROLL
#endif

/* GCC unrolls a short loop before it can vectorise it, and then often leaves it scalar. */
#if defined(__GNUC__) && !defined(__clang__)
#define LB_VECTORISE _Pragma("GCC unroll 1")
#else
#define LB_VECTORISE
#endif

/* For a loop that is too short to gain from vectors. */
#if defined(__clang__)
#define LB_SCALAR _Pragma("clang loop vectorize(disable) unroll(disable)")
#else
#define LB_SCALAR LB_VECTORISE
#endif

#define LB_MAX_TILE 64u
#define LB_ROWS 4u /* output channels that the kernels along time work on at once */
#define LB_LOOKUP_TILE 8u
#define LB_TABLE 128u
#define LB_GROUP 8u /* rows in a step of LB_SHUFFLE */
#define LB_OVERREAD 64u /* bytes that a kernel may read past the last sparse value or the stage */
#define LB_AT(type, weights, offset) ((const type *)((const char *)(weights) + (offset)))

LB_INLINE uint32_t lb_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

LB_INLINE uint32_t lb_groups(uint32_t count, uint32_t each) { return (count + each - 1) / each; }

LB_INLINE float lb_value(const void *values, size_t at, int int8) {
    return int8 ? (float)((const int8_t *)values)[at] : ((const float *)values)[at];
}

/* Rows in a slice. */
LB_INLINE uint32_t lb_height(uint32_t op, uint32_t tile) {
    return op == LB_INTEGER ? (tile < 32 ? 2 : 1) : lb_min(8, LB_MAX_TILE / tile);
}

/* Non-zeros of one row in a step. */
LB_INLINE uint32_t lb_depth(uint32_t op) { return op == LB_INTEGER ? 4 : 1; }

LB_INLINE int lb_in_quads(const lb_layer *l) { return l->op == LB_QUADS || l->op == LB_QUAD_LINES; }

/* Channels of the stage. */
LB_INLINE uint32_t lb_staged(const lb_layer *l) {
    return lb_in_quads(l) ? lb_groups(l->channels, 4) : l->channels;
}

LB_INLINE uint32_t lb_reach(const lb_layer *l) { return (l->taps - 1) * l->dilation; }

LB_INLINE uint32_t lb_phases(const lb_layer *l) { return lb_min(l->stride, lb_reach(l) + 1); }

/* Inputs in one line of the stage. */
LB_INLINE uint32_t lb_pitch(const lb_layer *l) { return l->span + lb_reach(l) / l->stride; }

/* Of the stage's lines, and of what the last tile reads past them. */
LB_INLINE uint64_t lb_stage_size(const lb_layer *l) {
    return (uint64_t)lb_staged(l) * lb_phases(l) * lb_pitch(l) + ((0 - l->span) & (l->tile - 1));
}

/* With any mirror. Rounded inputs lie behind. */
LB_INLINE uint64_t lb_whole_stage(const lb_layer *l) { return lb_stage_size(l) << l->mirrored; }

/* Where in a channel's lines the given tap starts. */
LB_INLINE uint32_t lb_tap_start(const lb_layer *l, uint32_t tap) {
    const uint32_t at = tap * l->dilation;
    return l->stride == 1 ? at : at % l->stride * lb_pitch(l) + at / l->stride;
}

LB_INLINE uint32_t lb_blocks(const lb_layer *l) { return lb_groups(l->out_channels, LB_BLOCK); }

/* The stage of LB_LOOKUP and LB_SHUFFLE holds their sums, their padded input and a table's worth
 * of slack, and then their rounded input. These are the sizes of the first two, in bytes. */
LB_INLINE size_t lb_sums_size(const lb_layer *l) {
    return sizeof(int32_t) * lb_blocks(l) * LB_BLOCK * lb_min(LB_LOOKUP_TILE, l->out_length);
}

LB_INLINE uint64_t lb_padded_size(const lb_layer *l) {
    const uint64_t covered = (uint64_t)(l->out_length - 1) * l->stride + lb_reach(l) + 1;
    const uint64_t filled = (uint64_t)l->padding + l->length;
    return (covered > filled ? covered : filled) * l->channels + LB_TABLE;
}

typedef struct {
    int32_t from, to;
} lb_span;

/* Of the positions first + i * apart for i < count, the i of those that are in the input. */
LB_INLINE lb_span lb_inside(const lb_layer *l, int32_t first, uint32_t apart, uint32_t count) {
    const int32_t stride = (int32_t)apart, left = (int32_t)l->length - first;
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
