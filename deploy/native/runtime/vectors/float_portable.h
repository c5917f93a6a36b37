/* The operations on floats in plain C, which run on any CPU. */

#include "floats.h"

typedef struct {
    float lane[LB_WIDTH];
} lbv_floats;

#define LB_FLOATS(each)                                                   \
    {                                                                     \
        lbv_floats v;                                                     \
        LB_UNROLL for (size_t i = 0; i < LB_WIDTH; i++) v.lane[i] = each; \
        return v;                                                         \
    }
#define LB_OF_TWO(name, each) LB_INLINE lbv_floats name(lbv_floats a, lbv_floats b) LB_FLOATS(each)

LB_INLINE float lb_from_bits(uint32_t bits) {
    float x;
    memcpy(&x, &bits, sizeof x);
    return x;
}

LB_INLINE lbv_floats lbv_load(const float *x) LB_FLOATS(x[i])
LB_INLINE lbv_floats lbv_evens(const float *x) LB_FLOATS(x[2 * i])
LB_INLINE lbv_floats lbv_bytes(const int8_t *x) LB_FLOATS((float)x[i])
LB_INLINE lbv_floats lbv_all(float x) LB_FLOATS(x)
LB_INLINE void lbv_store(float *to, lbv_floats x) {
    LB_UNROLL for (size_t i = 0; i < LB_WIDTH; i++) to[i] = x.lane[i];
}
LB_OF_TWO(lbv_add, a.lane[i] + b.lane[i])
LB_OF_TWO(lbv_sub, a.lane[i] - b.lane[i])
LB_OF_TWO(lbv_mul, a.lane[i] * b.lane[i])
LB_OF_TWO(lbv_div, a.lane[i] / b.lane[i])
LB_OF_TWO(lbv_max, a.lane[i] > b.lane[i] ? a.lane[i] : b.lane[i])
LB_OF_TWO(lbv_min, a.lane[i] < b.lane[i] ? a.lane[i] : b.lane[i])
LB_INLINE lbv_floats lbv_fma(lbv_floats a, lbv_floats b, lbv_floats c)
    LB_FLOATS(a.lane[i] * b.lane[i] + c.lane[i])
LB_INLINE lbv_floats lbv_whole(lbv_floats x) LB_FLOATS((float)(int32_t)x.lane[i])
LB_INLINE lbv_floats lbv_power(lbv_floats x)
    LB_FLOATS(lb_from_bits((uint32_t)(int32_t)x.lane[i] << 23))
