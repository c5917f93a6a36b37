/* LB_INT_LINES: the sparse int8 convolution for longer outputs, whose vectors run along time.
 *
 * For each `span` of outputs, the input is turned into lines, [phases of the stride][channels]
 * [pitch], with its padding. One weight then meets inputs that lie side by side, and a row has only
 * its own non-zeros, however few. A step is four of them, as two safe pairs: times any bytes, a
 * pair sums to 16 bits. For that, a mirror with 255 - x for each x follows the lines, where a
 * weight may meet its input with the other sign. Sums are of x + 128. The bias makes up for both.
 *     steps   uint16 [out_channels], how many each row has
 *     index   uint16 [steps of all rows][4], where in the lines each weight's inputs start
 *     values  int8, as index */
#ifndef LB_LINES_H
#define LB_LINES_H

#include "layer.h"

#define LB_LINE_TILE 64u /* bytes of a line that a kernel may read at once */
#define LB_SQUARE 16u    /* positions and channels that are transposed at once */

LB_INLINE uint32_t lb_line_phases(const lb_int_layer *l) {
    return lb_min(l->stride, (l->taps - 1) * l->dilation + 1);
}

LB_INLINE uint32_t lb_line_pitch(const lb_int_layer *l) {
    return l->span + (l->taps - 1) * l->dilation / l->stride;
}

LB_INLINE uint64_t lb_lines_size(const lb_int_layer *l) {
    return (uint64_t)lb_line_phases(l) * l->channels * lb_line_pitch(l);
}

/* Bytes: the lines and their mirror, what a tile reads past them, and a position of padding. */
LB_INLINE uint64_t lb_lines_stage_size(const lb_int_layer *l) {
    return 2 * lb_lines_size(l) + 2 * LB_LINE_TILE + l->channels;
}

/* The input's position at the start of a phase's lines, for the outputs from `start` on. */
LB_INLINE int32_t lb_line_start(const lb_int_layer *l, uint32_t start, uint32_t phase) {
    return (int32_t)(start * l->stride + phase) - (int32_t)l->padding;
}

#endif
