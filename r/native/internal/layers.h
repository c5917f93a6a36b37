/* Every kind of layer, for one instruction set: the engine's body for sets.h. */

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

#include LB_OWN_KERNELS
#include "kernels_dense.h"
#include "kernels_sparse.h"

#include "stage.h"
#include "tiled.h"
#include "lookup.h"
#include "pooling.h"
#include "functions.h"
#include "finish.h"
#include "moves.h"
#include "axes.h"
#include "recurrent.h"
#include "normalise.h"
#include "resample.h"
#include "product.h"

LB_TARGET static void LB_NAME(lb_run_layer)(const lb_model *m, const lb_layer *l,
                                            lb_lookup_kernel *look_up, float *scratch) {
    const float *input = scratch + l->input;
    const float *residual = l->residual == LB_NONE ? NULL : scratch + l->residual;
    float *output = scratch + l->output, *stage = scratch + m->stage;
    switch (l->op) {
    case LB_MAP: break;
    case LB_MAX_POOL:
    case LB_MEAN_POOL: LB_NAME(lb_pool)(l, input, output); break;
    case LB_LOOKUP:
    case LB_SHUFFLE:
        LB_NAME(lb_lookup)(l, m->file, look_up, input, (uint8_t *)stage, output);
        break;
    case LB_SUM:
    case LB_MEAN:
    case LB_LARGEST: LB_NAME(lb_reduce)(l, input, output); break;
    case LB_TOP: lb_top(l, input, output); break;
    case LB_GATHER: lb_gather(l, LB_AT(uint32_t, m->file, l->index), input, output); break;
    case LB_LSTM:
    case LB_GRU:
    case LB_GRU_RESET_FIRST: LB_NAME(lb_recur)(l, m->file, input, stage, output); break;
    case LB_SOFTMAX:
    case LB_NORMALISE: LB_NAME(lb_normalise)(l, m->file, input, output); break;
    case LB_RESAMPLE: LB_NAME(lb_resample)(l, m->file, input, output); break;
    case LB_PRODUCT: LB_NAME(lb_product)(m, l, scratch); break;
    case LB_MOVES: LB_NAME(lb_moves)(m, l, scratch); break;
    default: LB_NAME(lb_convolve)(l, m->file, input, (char *)stage, output);
    }
    LB_NAME(lb_finish)(l, m->file, residual, l->op == LB_MAP ? input : output, output);
}
