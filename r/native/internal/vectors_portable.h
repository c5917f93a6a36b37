/* The vector operations in plain C: they run on any CPU, and the others are tested against them. */

#include "vectors.h"

#define LB_WIDTH 4u

typedef struct {
    float lane[LB_WIDTH];
} lbv_floats;

typedef struct {
    int16_t lane[4 * LB_WIDTH];
} lbv_quads;

typedef struct {
    uint32_t lane[LB_WIDTH]; /* unsigned, whose overflow is defined */
} lbv_sums;

#define LB_LANES(type, count, each)                              \
    {                                                            \
        type v;                                                  \
        LB_UNROLL for (size_t i = 0; i < count; i++) v.lane[i] = each; \
        return v;                                                \
    }
#define LB_FLOATS(each) LB_LANES(lbv_floats, LB_WIDTH, each)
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
LB_INLINE void lbv_store_bytes(uint8_t *to, const lbv_floats *four) {
    for (size_t i = 0; i < 4 * LB_WIDTH; i++)
        to[i] = lb_byte(four[i / LB_WIDTH].lane[i % LB_WIDTH]);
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

LB_INLINE lbv_quads lbv_inputs(const uint8_t *x) LB_LANES(lbv_quads, 4 * LB_WIDTH, x[i])
LB_INLINE lbv_quads lbv_input(const uint8_t *x) LB_LANES(lbv_quads, 4 * LB_WIDTH, x[i % 4])
LB_INLINE lbv_quads lbv_weights(const int8_t *w) LB_LANES(lbv_quads, 4 * LB_WIDTH, w[i])
LB_INLINE lbv_quads lbv_weight(const int8_t *w) LB_LANES(lbv_quads, 4 * LB_WIDTH, w[i % 4])
LB_INLINE lbv_sums lbv_no_sums(void) LB_LANES(lbv_sums, LB_WIDTH, 0)
LB_INLINE lbv_sums lbv_dot(lbv_sums sums, lbv_quads x, lbv_quads w) {
    LB_UNROLL for (size_t i = 0; i < 4 * LB_WIDTH; i++)
        sums.lane[i / 4] += (uint32_t)((int32_t)x.lane[i] * w.lane[i]);
    return sums;
}
LB_INLINE lbv_sums lbv_owed(lbv_sums owed, lbv_quads w) { return (void)w, owed; }
LB_INLINE lbv_floats lbv_total(lbv_sums sums, lbv_sums owed)
    LB_FLOATS((float)(int32_t)(sums.lane[i] + owed.lane[i]))
