/* The integer layers of microcontrollers, and of any CPU without the vectors of vectors/, for one
 * beat. The compiler's flags choose one set of inner loops, and all run the same weights. */
#ifndef LB_MICRO_H
#define LB_MICRO_H

#include "../file/bounds.h"
#include "../integer/copy.h"
#include "../integer/plain.h"
#include "loops.h"

enum { LB_ROWS = LB_MICRO, LB_SPARSE_ROWS }; /* as in integer/micro.py */

#if defined(LB_PORTABLE_ONLY) || !defined(__GNUC__) || !defined(__thumb2__) || \
    !defined(__ARM_FEATURE_SIMD32) || __ARM_ARCH_PROFILE != 'M'
#include "loops_portable.h"
#elif defined(__ARM_FEATURE_MVE)
#include <arm_mve.h>

#include "layers_helium.h"
#include "loops_helium.h"
#else
#include "dsp.h"
#include "layers_dsp.h"
#include "loops_dsp.h"
#endif

#include "rows.h"
#include "sparse_rows.h"

/* Whether a convolution from LB_MICRO on keeps to its arrays and to a stage of `stage_bytes`. Its
 * tensors, bias and scales have been checked. Without `arrays`, its indices are left unread. */
static int lb_micro_fits(const lb_header *h, const lb_int_layer *l, uint64_t stage_bytes,
                         int arrays) {
    if (LB_IS(l, LB_ROWS)) return lb_dense_rows_fit(h, l, stage_bytes);
    return LB_IS(l, LB_SPARSE_ROWS) && lb_sparse_rows_fit(h, l, stage_bytes, arrays);
}

static void lb_micro_layer(const lb_job *job) {
    const lb_int_layer *l = job->l;
    if (LB_IS(l, LB_ROWS)) lb_run_rows(job);
    else if (LB_IS(l, LB_SPARSE_ROWS)) lb_run_sparse_rows(job);
    else if (LB_IS(l, LB_INT_ADD)) lb_micro_add(job);
    else if (LB_IS(l, LB_INT_AFFINE)) lb_micro_affine(job);
    else if (LB_IS(l, LB_INT_MAX_POOL)) lb_micro_max_pool(job);
    else if (LB_IS(l, LB_INT_DEPTHWISE)) lb_micro_depthwise(job);
    else if (LB_IS(l, LB_QUANTISE)) lb_plain_quantise(job);
    else if (LB_IS(l, LB_DEQUANTISE)) lb_plain_dequantise(job);
    else if (LB_IS(l, LB_INT_COPY)) lb_int_copy(job);
    else if (LB_IS(l, LB_INT_TABLE)) lb_plain_table(job);
    else if (LB_IS(l, LB_INT_DENSE) || LB_IS(l, LB_INT_SPARSE)) lb_plain_blocks(job);
}

#endif
