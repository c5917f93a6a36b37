/* Every layer of floats, for one instruction set: the engine's body for vectors/float_sets.h. */

LB_KERNEL float LB_NAME(lb_clamp)(float x, float low, float high) {
    x = x > low ? x : low;
    return x < high ? x : high;
}

LB_KERNEL lbv_floats lbv_clamp(lbv_floats x, lbv_floats low, lbv_floats high) {
    return lbv_min(lbv_max(x, low), high);
}

LB_KERNEL lbv_floats lbv_values(const void *values, size_t at, int int8) {
    return int8 ? lbv_bytes((const int8_t *)values + at) : lbv_load((const float *)values + at);
}

/* A vector of floats that lie `apart` from each other, of which only `count` may be there. */
LB_KERNEL lbv_floats lbv_take(const float *x, ptrdiff_t apart, size_t count) {
    float lanes[LB_WIDTH];
    if (apart == 1 && count >= LB_WIDTH) return lbv_load(x);
    if (apart == 0) return lbv_all(*x);
    lb_some_floats(LB_WIDTH, count, x, apart, lanes);
    return lbv_load(lanes);
}

LB_KERNEL void lbv_put(float *to, ptrdiff_t apart, size_t count, lbv_floats x) {
    float lanes[LB_WIDTH];
    if (apart == 1 && count >= LB_WIDTH) {
        lbv_store(to, x);
        return;
    }
    lbv_store(lanes, x);
    lb_spread_floats(count < LB_WIDTH ? count : LB_WIDTH, lanes, to, apart);
}

#ifdef LB_OWN_KERNELS
#include LB_OWN_KERNELS
#endif
#include "kernels_dense.h"
#include "kernels_sparse.h"

#include "stage.h"
#include "tiled.h"
#include "pooling.h"
#include "functions.h"
#include "finish.h"
#include "moves.h"
#include "axes.h"
#include "recurrent.h"
#include "normalise.h"
#include "resample.h"
#include "product.h"

LB_TARGET static void LB_NAME(lb_float_layer)(const lb_model *m, const lb_layer *l,
                                              float *scratch) {
    const float *input = scratch + l->input;
    const float *residual = l->residual == LB_NONE ? NULL : scratch + l->residual;
    float *output = scratch + l->output, *stage = scratch + m->stage;
    if (!LB_USES_FLOATS) return;
    if (LB_IS(l, LB_MAX_POOL) || LB_IS(l, LB_MEAN_POOL)) LB_NAME(lb_pool)(l, input, output);
    if (LB_IS(l, LB_DENSE) || LB_IS(l, LB_SPARSE) || LB_IS(l, LB_BLOCKS) || LB_IS(l, LB_LINES))
        LB_NAME(lb_convolve)(l, m->file, input, stage, output);
    if (LB_IS(l, LB_SUM) || LB_IS(l, LB_MEAN) || LB_IS(l, LB_LARGEST))
        LB_NAME(lb_reduce)(l, input, output);
    if (LB_IS(l, LB_TOP)) lb_top(l, input, output);
    if (LB_IS(l, LB_GATHER)) lb_gather(l, LB_AT(uint32_t, m->file, l->index), input, output);
    if (LB_IS(l, LB_LSTM) || LB_IS(l, LB_GRU) || LB_IS(l, LB_GRU_RESET_FIRST))
        LB_NAME(lb_recur)(l, m->file, input, stage, output);
    if (LB_IS(l, LB_SOFTMAX) || LB_IS(l, LB_NORMALISE))
        LB_NAME(lb_normalise)(l, m->file, input, output);
    if (LB_IS(l, LB_RESAMPLE)) LB_NAME(lb_resample)(l, m->file, input, output);
    if (LB_IS(l, LB_PRODUCT)) LB_NAME(lb_product)(m, l, scratch);
    if (LB_IS(l, LB_MOVES)) LB_NAME(lb_moves)(m, l, scratch);
    LB_NAME(lb_finish)(l, m->file, residual, l->op == LB_MAP ? input : output, output);
}
