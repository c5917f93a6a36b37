/* The vector operations that kernels are written in. Each vectors_*.h defines them for one
 * instruction set, with LB_WIDTH, the floats in a vector. The same name is a different function in
 * each set, since LB_NAME appends the current LB_ISA. */
#ifndef LB_VECTORS_H
#define LB_VECTORS_H

#include "geometry.h"

#define LB_JOIN(name, isa) name##_##isa
#define LB_JOINED(name, isa) LB_JOIN(name, isa)
#define LB_NAME(name) LB_JOINED(name, LB_ISA)
#define LB_KERNEL LB_TARGET LB_INLINE

#define lbv_floats LB_NAME(lbv_floats)
#define lbv_load LB_NAME(lbv_load)
#define lbv_evens LB_NAME(lbv_evens) /* every other one of 2 * LB_WIDTH floats */
#define lbv_bytes LB_NAME(lbv_bytes) /* LB_WIDTH int8, as floats */
#define lbv_all LB_NAME(lbv_all)
#define lbv_store LB_NAME(lbv_store)
#define lbv_store_bytes LB_NAME(lbv_store_bytes) /* of four vectors, cut down to 0 to 255 */
#define lbv_add LB_NAME(lbv_add)
#define lbv_sub LB_NAME(lbv_sub)
#define lbv_mul LB_NAME(lbv_mul)
#define lbv_div LB_NAME(lbv_div)
#define lbv_max LB_NAME(lbv_max) /* the second, if the first is NaN */
#define lbv_min LB_NAME(lbv_min)
#define lbv_fma LB_NAME(lbv_fma)     /* a * b + c */
#define lbv_whole LB_NAME(lbv_whole) /* rounded towards zero */
#define lbv_power LB_NAME(lbv_power) /* the float whose exponent's bits are this whole number */

/* A lane holds a quad, four bytes, and its sum is that of the quad's four products. */
#define lbv_quads LB_NAME(lbv_quads)
#define lbv_sums LB_NAME(lbv_sums)
#define lbv_inputs LB_NAME(lbv_inputs)   /* LB_WIDTH quads of uint8 */
#define lbv_input LB_NAME(lbv_input)     /* one, in every lane */
#define lbv_weights LB_NAME(lbv_weights) /* LB_WIDTH quads of int8; may read the byte before */
#define lbv_weight LB_NAME(lbv_weight)
#define lbv_no_sums LB_NAME(lbv_no_sums)
#define lbv_dot LB_NAME(lbv_dot)
/* Arm multiplies signed bytes, so it takes 128 from each input. This sums what that leaves out. */
#define lbv_owed LB_NAME(lbv_owed)
#define lbv_total LB_NAME(lbv_total) /* sums + owed, as floats */

/* Built on those, in layers.h. */
#define lbv_values LB_NAME(lbv_values)
#define lbv_take LB_NAME(lbv_take)
#define lbv_put LB_NAME(lbv_put)
#define lbv_clamp LB_NAME(lbv_clamp)

LB_INLINE int32_t lb_quad(const void *bytes) {
    int32_t quad;
    memcpy(&quad, bytes, sizeof quad);
    return quad;
}

/* Of indices that were loaded two to a word. */
LB_INLINE uint32_t lb_index(const uint32_t *two, uint32_t i) {
    return i % 2 ? two[i / 2] >> 16 : two[i / 2] & 0xFFFF;
}

LB_INLINE uint8_t lb_byte(float x) { return x > 0 ? (uint8_t)(int32_t)(x < 255 ? x : 255) : 0; }

/* The slow ways of lbv_take and lbv_put. */
LB_INLINE void lb_some_floats(size_t width, size_t count, const float *x, ptrdiff_t apart,
                              float *to) {
    LB_SCALAR for (size_t i = 0; i < width; i++) to[i] = x[(ptrdiff_t)(i < count ? i : 0) * apart];
}

LB_INLINE void lb_spread_floats(size_t count, const float *x, float *to, ptrdiff_t apart) {
    LB_SCALAR for (size_t i = 0; i < count; i++) to[(ptrdiff_t)i * apart] = x[i];
}

#endif
