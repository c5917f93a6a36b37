/* How a float convolution's input and weights are laid out. The packer in leanbeat mirrors this.
 *
 * For each span of outputs the input is copied to the stage with its padding, and with each
 * channel dealt into one line per phase of the stride. One weight then meets inputs that lie side
 * by side, whatever the stride and dilation, and one number says where they start.
 *
 * Dense weights are `values` alone. Vectors run along output channels or along time:
 *     LB_DENSE       [out_channels / LB_BLOCK][taps][channels][LB_BLOCK]
 *     LB_LINES       [out_channels / LB_ROWS][taps][channels][LB_ROWS]
 *
 * LB_SPARSE is sliced ELLPACK: output channels are sorted by their count of non-zeros and cut into
 * slices of `height` rows, and a step holds the next non-zero of every row in a slice. So a slice
 * fills the vector unit even when the tile is short, and sorting keeps the zeros that pad it few.
 *     rows    uint16 [slices][height], the channel of each row
 *     steps   uint16 [slices]
 *     index   uint16 [steps of all slices][height], places in the stage
 *     values  as index
 *
 * In LB_BLOCKS, a slice is LB_BLOCK neighbouring output channels, and a step is their weights for
 * one input, under one index. */
#ifndef LB_GEOMETRY_H
#define LB_GEOMETRY_H

#include "../common.h"

#define LB_MAX_TILE 64u
#define LB_ROWS 4u /* output channels that the kernels along time work on at once */

LB_INLINE float lb_value(const void *values, size_t at, int int8) {
    return int8 ? (float)((const int8_t *)values)[at] : ((const float *)values)[at];
}

/* Not inlined: the assembler of GCC 12 cannot read a conditional conversion for the Cortex-M55. */
LB_APART LB_MAYBE_UNUSED float lb_share(size_t count) { return 1.0f / (float)count; }

/* Rows in a slice. */
LB_INLINE uint32_t lb_height(uint32_t tile) { return lb_min(8, LB_MAX_TILE / tile); }

LB_INLINE uint32_t lb_reach(const lb_layer *l) { return (l->taps - 1) * l->dilation; }

LB_INLINE uint32_t lb_phases(const lb_layer *l) { return lb_min(l->stride, lb_reach(l) + 1); }

/* Inputs in one line of the stage. */
LB_INLINE uint32_t lb_pitch(const lb_layer *l) { return l->span + lb_reach(l) / l->stride; }

/* Of the stage's lines, and of what the last tile reads past them. */
LB_INLINE uint64_t lb_stage_size(const lb_layer *l) {
    return (uint64_t)l->channels * lb_phases(l) * lb_pitch(l) + ((0 - l->span) & (l->tile - 1));
}

/* Where in a channel's lines the given tap starts. */
LB_INLINE uint32_t lb_tap_start(const lb_layer *l, uint32_t tap) {
    const uint32_t at = tap * l->dilation;
    return l->stride == 1 ? at : at % l->stride * lb_pitch(l) + at / l->stride;
}

#endif
