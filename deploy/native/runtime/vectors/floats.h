/* The vector operations that float kernels are written in. Each float_*.h defines them for one
 * instruction set, with LB_WIDTH, the floats in a vector. */
#ifndef LB_FLOAT_VECTORS_H
#define LB_FLOAT_VECTORS_H

#include "../common.h"

#define lbv_floats LB_NAME(lbv_floats)
#define lbv_load LB_NAME(lbv_load)
#define lbv_evens LB_NAME(lbv_evens) /* every other one of 2 * LB_WIDTH floats */
#define lbv_bytes LB_NAME(lbv_bytes) /* LB_WIDTH int8, as floats */
#define lbv_all LB_NAME(lbv_all)
#define lbv_store LB_NAME(lbv_store)
#define lbv_add LB_NAME(lbv_add)
#define lbv_sub LB_NAME(lbv_sub)
#define lbv_mul LB_NAME(lbv_mul)
#define lbv_div LB_NAME(lbv_div)
#define lbv_max LB_NAME(lbv_max) /* the second, if the first is NaN */
#define lbv_min LB_NAME(lbv_min)
#define lbv_fma LB_NAME(lbv_fma)     /* a * b + c */
#define lbv_whole LB_NAME(lbv_whole) /* rounded towards zero */
#define lbv_power LB_NAME(lbv_power) /* the float whose exponent's bits are this whole number */

/* Built on those, in float/layers.h. */
#define lbv_values LB_NAME(lbv_values)
#define lbv_take LB_NAME(lbv_take)
#define lbv_put LB_NAME(lbv_put)
#define lbv_clamp LB_NAME(lbv_clamp)

/* The slow ways of lbv_take and lbv_put. */
LB_INLINE void lb_some_floats(size_t width, size_t count, const float *x, ptrdiff_t apart,
                              float *to) {
    LB_SCALAR for (size_t i = 0; i < width; i++) to[i] = x[(ptrdiff_t)(i < count ? i : 0) * apart];
}

LB_INLINE void lb_spread_floats(size_t count, const float *x, float *to, ptrdiff_t apart) {
    LB_SCALAR for (size_t i = 0; i < count; i++) to[(ptrdiff_t)i * apart] = x[i];
}

#endif
