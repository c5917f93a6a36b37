/* The integer layers of CPUs without the vectors of vectors/, for one beat. */
#ifndef LB_MICRO_H
#define LB_MICRO_H

#include "../file/bounds.h"
#include "../integer/plain.h"

#define LB_MICRO_NAME "portable"

/* Whether a convolution from LB_MICRO on keeps to its arrays and to a stage of `stage_bytes`. Its
 * tensors, bias and scales have been checked. */
static int lb_micro_fits(const lb_header *h, const lb_int_layer *l, uint64_t stage_bytes) {
    return (void)h, (void)l, (void)stage_bytes, 0;
}

static void lb_micro_layer(const lb_job *job) {
    const lb_int_layer *l = job->l;
    if (LB_IS(l, LB_QUANTISE)) lb_plain_quantise(job);
    else if (LB_IS(l, LB_DEQUANTISE)) lb_plain_dequantise(job);
    else if (LB_IS(l, LB_INT_ADD)) lb_plain_add(job);
    else if (LB_IS(l, LB_INT_AFFINE)) lb_plain_affine(job);
    else if (LB_IS(l, LB_INT_TABLE)) lb_plain_table(job);
    else if (LB_IS(l, LB_INT_MAX_POOL)) lb_plain_max_pool(job);
    else if (LB_IS(l, LB_INT_DEPTHWISE)) lb_plain_depthwise(job);
    else if (LB_IS(l, LB_INT_DENSE) || LB_IS(l, LB_INT_SPARSE)) lb_plain_blocks(job);
}

#endif
