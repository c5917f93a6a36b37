/* The vector operations for 64-bit Arm, with the dot-product instructions if LB_DOT. */

#include "vectors.h"

#define LB_TARGET
#define LB_OWN_KERNELS "kernels_neon.h"
#define LB_WIDTH 4u
#define LB_SUMS 16u
#define LB_LINE 3u
#define LB_QUAD_LINE 3u

typedef float32x4_t lbv_floats;
typedef int8x16_t lbv_quads;
typedef int32x4_t lbv_sums;

LB_INLINE lbv_floats lbv_load(const float *x) { return vld1q_f32(x); }
LB_INLINE lbv_floats lbv_evens(const float *x) { return vld2q_f32(x).val[0]; }
LB_INLINE lbv_floats lbv_all(float x) { return vdupq_n_f32(x); }
LB_INLINE void lbv_store(float *to, lbv_floats x) { vst1q_f32(to, x); }
LB_INLINE lbv_floats lbv_add(lbv_floats a, lbv_floats b) { return vaddq_f32(a, b); }
LB_INLINE lbv_floats lbv_sub(lbv_floats a, lbv_floats b) { return vsubq_f32(a, b); }
LB_INLINE lbv_floats lbv_mul(lbv_floats a, lbv_floats b) { return vmulq_f32(a, b); }
LB_INLINE lbv_floats lbv_div(lbv_floats a, lbv_floats b) { return vdivq_f32(a, b); }
LB_INLINE lbv_floats lbv_max(lbv_floats a, lbv_floats b) { return vmaxnmq_f32(a, b); }
LB_INLINE lbv_floats lbv_min(lbv_floats a, lbv_floats b) { return vminnmq_f32(a, b); }
LB_INLINE lbv_floats lbv_whole(lbv_floats x) { return vrndq_f32(x); }

LB_INLINE lbv_floats lbv_fma(lbv_floats a, lbv_floats b, lbv_floats c) {
    return vfmaq_f32(c, a, b);
}

LB_INLINE void lbv_store_bytes(uint8_t *to, const lbv_floats *four) {
    uint16x4_t x[4];
    LB_UNROLL for (int i = 0; i < 4; i++) x[i] = vqmovn_u32(vcvtq_u32_f32(four[i]));
    vst1q_u8(to, vqmovn_high_u16(vqmovn_u16(vcombine_u16(x[0], x[1])), vcombine_u16(x[2], x[3])));
}

LB_INLINE lbv_floats lbv_power(lbv_floats x) {
    return vreinterpretq_f32_s32(vshlq_n_s32(vcvtq_s32_f32(x), 23));
}

LB_INLINE lbv_quads lbv_weights(const int8_t *w) { return vld1q_s8(w); }

LB_INLINE lbv_quads lbv_weight(const int8_t *w) {
    return vreinterpretq_s8_s32(vdupq_n_s32(lb_quad(w)));
}

LB_INLINE lbv_floats lbv_bytes(const int8_t *x) {
    return vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(vget_low_s8(lbv_weight(x))))));
}

LB_INLINE lbv_quads lbv_inputs(const uint8_t *x) {
    return veorq_s8(lbv_weights((const int8_t *)x), vdupq_n_s8(-128));
}

LB_INLINE lbv_quads lbv_input(const uint8_t *x) {
    return veorq_s8(lbv_weight((const int8_t *)x), vdupq_n_s8(-128));
}

LB_INLINE lbv_sums lbv_no_sums(void) { return vdupq_n_s32(0); }

LB_INLINE lbv_sums lbv_dot(lbv_sums sums, lbv_quads x, lbv_quads w) {
#if !LB_DOT
    const int16x8_t low = vmull_s8(vget_low_s8(x), vget_low_s8(w));
    return vpadalq_s16(sums, vpaddq_s16(low, vmull_high_s8(x, w)));
#elif defined(__ARM_FEATURE_DOTPROD)
    return vdotq_s32(sums, x, w);
#else /* The compiler is not told of the extension, so it uses none of it anywhere else. */
    __asm__(".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x), "w"(w));
    return sums;
#endif
}

LB_INLINE lbv_sums lbv_owed(lbv_sums owed, lbv_quads w) {
    return LB_DOT ? lbv_dot(owed, vdupq_n_s8(1), w) : vpadalq_s16(owed, vpaddlq_s8(w));
}

LB_INLINE lbv_floats lbv_total(lbv_sums sums, lbv_sums owed) {
    const uint32x4_t left_out = vshlq_n_u32(vreinterpretq_u32_s32(owed), 7);
    return vcvtq_f32_s32(vreinterpretq_s32_u32(vaddq_u32(vreinterpretq_u32_s32(sums), left_out)));
}
