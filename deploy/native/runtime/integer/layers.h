/* Every integer layer, for one instruction set: the engine's body for vectors/integer_sets.h. */

#include "ending.h"

#include "convolution.h"

#include "along_time.h"
#include "depthwise.h"
#include "elementwise.h"
#include "thin.h"

static void LB_NAME(lb_integer_layer)(const lb_job *job) {
    const lb_int_layer *l = job->l;
    if (LB_NAME(lb_is_thin)(l)) lb_each_beat(job, LB_NAME(lb_int_thin));
    else if (LB_IS(l, LB_INT_DENSE) || LB_IS(l, LB_INT_SPARSE)) LB_NAME(lb_int_convolve)(job);
    else if (LB_IS(l, LB_INT_LINES)) LB_NAME(lb_int_lines)(job);
    else if (LB_IS(l, LB_INT_ADD)) LB_NAME(lb_int_add)(job);
    else if (LB_IS(l, LB_INT_AFFINE)) LB_NAME(lb_int_affine)(job);
    else if (LB_IS(l, LB_QUANTISE)) LB_NAME(lb_quantise)(job);
    else if (LB_IS(l, LB_DEQUANTISE)) lb_each_beat(job, LB_NAME(lb_dequantise));
    else if (LB_IS(l, LB_INT_MAX_POOL)) lb_each_beat(job, LB_NAME(lb_int_max_pool));
    else if (LB_IS(l, LB_INT_DEPTHWISE)) lb_each_beat(job, LB_NAME(lb_int_depthwise));
    else lb_each_beat(job, lb_micro_layer);
}
