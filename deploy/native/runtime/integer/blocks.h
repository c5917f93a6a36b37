/* The int8 convolutions whose vectors run along output channels.
 *
 * The input is copied to the stage with its padding, and its positions are dealt into one run for
 * each phase of the dilation. So the inputs of one output, its taps * channels columns, lie side by
 * side. Rows of weights come in blocks of LB_BLOCK, and a step is four weights of each row in a
 * block, int8 [LB_BLOCK][4]. Sums are of x + 128, which the bias makes up for.
 *
 * LB_INT_DENSE has a step for each four columns.
 *     values  [blocks][columns / 4] steps
 * LB_INT_SPARSE slides a window of `span` columns along each block. A step holds the next
 * non-zeros of each row that are in the window, and one shuffle then fetches all of their inputs.
 *     steps   uint16 [blocks], how many each has. If `tile` is 1, the rows are in an order of
 *             their own, as are the bias and scales, and the channel of each follows, as uint16.
 *     index   uint16 [steps of all blocks], the window's first column
 *     values  for each step: its weights, then their places in the window, in the same form
 * The window is 64 columns, or LB_NARROW. A narrow one needs more steps, but much quicker ones.
 * Those come in twos, which `steps` counts: the weights of both, and then their places, with the
 * first step's in the low four bits. Their weights are safe pairs, as in lines.h. */
#ifndef LB_BLOCKS_H
#define LB_BLOCKS_H

#include "layer.h"

#define LB_STEP 64u /* bytes of a step's weights, and columns in a wide window */
#define LB_NARROW 16u

/* Of what LB_INT_SPARSE counts, a wide step or two narrow ones: its windows, and its bytes. */
LB_INLINE size_t lb_windows(int narrow) { return narrow ? 2 : 1; }
LB_INLINE size_t lb_step_bytes(int narrow) { return (lb_windows(narrow) + 1) * LB_STEP; }

LB_INLINE uint32_t lb_dense_steps(const lb_int_layer *l) {
    return lb_groups(l->taps * l->channels, 4);
}

/* The channel of each row, or NULL if they are in order. */
LB_INLINE const uint16_t *lb_channels_of_rows(const void *file, const lb_int_layer *l) {
    if (!LB_IS(l, LB_INT_SPARSE) || !l->tile) return NULL;
    return LB_AT(uint16_t, file, l->steps) + lb_groups(l->out_channels, LB_BLOCK);
}

/* Staged positions in each phase of the dilation. */
LB_INLINE uint32_t lb_phase_length(const lb_int_layer *l) {
    const uint32_t last = (l->out_length - 1) * l->stride;
    return (l->dilation == 1 ? last : last / l->dilation) + l->taps;
}

/* Bytes, with the room for writing whole vectors. */
LB_INLINE uint64_t lb_padded_size(const lb_int_layer *l) {
    return (uint64_t)lb_phase_length(l) * l->dilation * l->channels + LB_STEP;
}

/* Where in the stage the columns of output `t` start. */
LB_INLINE size_t lb_columns_at(const lb_int_layer *l, uint32_t t) {
    const uint32_t first = t * l->stride;
    if (l->dilation == 1) return (size_t)first * l->channels;
    return ((size_t)(first % l->dilation) * lb_phase_length(l) + first / l->dilation) * l->channels;
}

/* The input's position at place `i` of a phase, which may be in the padding. */
LB_INLINE uint32_t lb_staged_position(const lb_int_layer *l, uint32_t phase, uint32_t i) {
    return i * l->dilation + phase - l->padding;
}

#endif
