/* The operations on floats for 64-bit Arm. */

#include "floats.h"

typedef float32x4_t lbv_floats;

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

LB_INLINE lbv_floats lbv_power(lbv_floats x) {
    return vreinterpretq_f32_s32(vshlq_n_s32(vcvtq_s32_f32(x), 23));
}

LB_INLINE lbv_floats lbv_bytes(const int8_t *x) {
    const int8x8_t bytes = vreinterpret_s8_s32(vdup_n_s32(lb_quad(x)));
    return vcvtq_f32_s32(vmovl_s16(vget_low_s16(vmovl_s8(bytes))));
}
