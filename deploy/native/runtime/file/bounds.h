/* The bounds that layers are checked against. */
#ifndef LB_BOUNDS_H
#define LB_BOUNDS_H

#include "sizes.h"

#define LB_MAX_SIDE (1u << 20) /* of a count of channels or a length */
#define LB_MAX_STEP (1u << 10) /* of a stride or a dilation */

static int lb_between(uint64_t value, uint64_t most) { return value >= 1 && value <= most; }

static int lb_in_file(const lb_header *h, uint32_t offset, uint64_t bytes) {
    return offset % 4 == 0 && offset >= sizeof *h && offset + bytes <= h->size;
}

static int lb_in_tensors(const lb_model *m, uint32_t place, uint64_t size) {
    return place + size <= m->stage;
}

static int lb_apart(uint32_t a, uint64_t a_size, uint32_t b, uint64_t b_size) {
    return a + a_size <= b || b + b_size <= a;
}

/* These also keep the kernels' 32-bit positions from overflowing. */
static int lb_sides_fit(const lb_layer *l) {
    return lb_between(l->channels, LB_MAX_SIDE) && lb_between(l->out_channels, LB_MAX_SIDE) &&
           lb_between(l->length, LB_MAX_SIDE) && lb_between(l->out_length, LB_MAX_SIDE) &&
           lb_between(l->stride, LB_MAX_STEP) && lb_between(l->dilation, LB_MAX_STEP) &&
           lb_between((uint64_t)l->taps * l->dilation, LB_MAX_SIDE) && l->padding <= LB_MAX_SIDE;
}

#endif
