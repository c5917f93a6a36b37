/* The operations on integers for 32- and 64-bit Arm, with the dot product if LB_FEATURES has it. */

#include "integers.h"

#define LB_LANES 4u

typedef int32x4_t lbi_ints;
typedef int8x16_t lbi_quads, lbi_places;

LB_INLINE lbi_ints lbi_all(int32_t x) { return vdupq_n_s32(x); }
LB_INLINE lbi_ints lbi_load(const void *x) { return vld1q_s32(x); }
LB_INLINE void lbi_store(void *to, lbi_ints x) { vst1q_s32(to, x); }
LB_INLINE lbi_ints lbi_shorts(const void *x) { return vmovl_s16(vld1_s16(x)); }
LB_INLINE lbi_ints lbi_left(lbi_ints x, lbi_ints by) { return vshlq_s32(x, by); }
LB_INLINE lbi_ints lbi_right(lbi_ints x, lbi_ints by) { return vshlq_s32(x, vnegq_s32(by)); }
LB_INLINE lbi_ints lbi_max(lbi_ints a, lbi_ints b) { return vmaxq_s32(a, b); }
LB_INLINE lbi_ints lbi_min(lbi_ints a, lbi_ints b) { return vminq_s32(a, b); }
LB_INLINE lbi_ints lbi_add(lbi_ints a, lbi_ints b) { return vaddq_s32(a, b); }
LB_INLINE lbi_ints lbi_and(lbi_ints a, lbi_ints b) { return vandq_s32(a, b); }
LB_INLINE lbi_ints lbi_mul(lbi_ints a, lbi_ints b) { return vmulq_s32(a, b); }

LB_INLINE lbi_ints lbi_bytes(const void *x) {
    return vmovl_s16(vget_low_s16(vmovl_s8(vld1_s8(x))));
}

LB_INLINE void lbi_put_bytes(void *to, size_t count, lbi_ints x) {
    const int16x4_t shorts = vmovn_s32(x);
    const int8x8_t bytes = vmovn_s16(vcombine_s16(shorts, shorts));
    const uint32_t four = vget_lane_u32(vreinterpret_u32_s8(bytes), 0);
    if (count >= LB_LANES) memcpy(to, &four, sizeof four);
    else lb_put_low_bytes(to, count, four);
}

LB_INLINE void lbi_put_four(int8_t *to, const lbi_ints *y, int8_t low, int8_t high) {
    const int8x8_t first = vqmovn_s16(vcombine_s16(vqmovn_s32(y[0]), vqmovn_s32(y[1])));
    const int8x8_t second = vqmovn_s16(vcombine_s16(vqmovn_s32(y[2]), vqmovn_s32(y[3])));
    vst1q_s8(to, vminq_s8(vmaxq_s8(vcombine_s8(first, second), vdupq_n_s8(low)), vdupq_n_s8(high)));
}

LB_INLINE lbi_ints lbi_scaled(lbi_ints x, lbi_ints scale, lbi_ints plus) {
    const int32x2_t low = vrshrn_n_s64(vmull_s32(vget_low_s32(x), vget_low_s32(scale)), 32);
    const int32x2_t high = vrshrn_n_s64(vmull_s32(vget_high_s32(x), vget_high_s32(scale)), 32);
    return lbi_add(vcombine_s32(low, high), plus);
}

LB_INLINE lbi_ints lbi_quantised(const float *x, float per_unit, float offset, float low,
                                 float high) {
    float32x4_t y = vaddq_f32(vmulq_n_f32(vld1q_f32(x), per_unit), vdupq_n_f32(offset));
    y = vbslq_f32(vcgtq_f32(y, vdupq_n_f32(low)), y, vdupq_n_f32(low));
    return lbi_add(vcvtq_s32_f32(vminq_f32(y, vdupq_n_f32(high))), lbi_all(-128));
}

LB_INLINE void lbi_stage(uint8_t *to, const int8_t *x) { vst1q_s8((int8_t *)to, vld1q_s8(x)); }
LB_INLINE void lbi_stage_all(uint8_t *to, int8_t x) { vst1q_s8((int8_t *)to, vdupq_n_s8(x)); }

LB_INLINE lbi_quads lbi_input(const uint8_t *x) {
    return vreinterpretq_s8_s32(lbi_all(lb_quad(x)));
}

LB_INLINE lbi_quads lbi_weights(const int8_t *w) { return vld1q_s8(w); }
LB_INLINE lbi_places lbi_load_places(const int8_t *places) { return vld1q_s8(places); }

#if LB_FEATURES & LB_HAS_DOT

#define LB_DENSE_TILE 4u
#define LB_DENSE_VECTORS 4u
#define LB_SPARSE_TILE 8u

typedef int32x4_t lbi_sums;

LB_INLINE lbi_sums lbi_no_sums(void) { return lbi_all(0); }
LB_INLINE lbi_ints LB_NAME(lb_by_lane)(lbi_sums sums) { return sums; }

LB_INLINE lbi_sums lbi_dot(lbi_sums sums, lbi_quads x, lbi_quads w) {
#ifdef __ARM_FEATURE_DOTPROD
    return vdotq_s32(sums, x, w);
#else /* The compiler is not told of the extension, so it uses none of it anywhere else. */
    __asm__(".arch armv8.2-a+dotprod\n\tsdot %0.4s, %1.16b, %2.16b" : "+w"(sums) : "w"(x), "w"(w));
    return sums;
#endif
}

#else

#define LB_DENSE_TILE 4u
#define LB_SPARSE_TILE 4u
#ifdef __aarch64__
#define LB_DENSE_VECTORS 2u
#else /* which has half the registers */
#define LB_DENSE_VECTORS 1u
#endif

/* Two sums for each lane, since two products may overflow 16 bits. */
typedef struct {
    int32x4_t low, high;
} lbi_sums;

LB_INLINE lbi_sums lbi_no_sums(void) { return (lbi_sums){lbi_all(0), lbi_all(0)}; }

LB_INLINE lbi_ints LB_NAME(lb_by_lane)(lbi_sums sums) {
    return vcombine_s32(vpadd_s32(vget_low_s32(sums.low), vget_high_s32(sums.low)),
                        vpadd_s32(vget_low_s32(sums.high), vget_high_s32(sums.high)));
}

LB_INLINE lbi_sums lbi_dot(lbi_sums sums, lbi_quads x, lbi_quads w) {
    return (lbi_sums){vpadalq_s16(sums.low, vmull_s8(vget_low_s8(x), vget_low_s8(w))),
                      vpadalq_s16(sums.high, vmull_s8(vget_high_s8(x), vget_high_s8(w)))};
}

#endif

LB_INLINE lbi_sums lbi_owed(lbi_sums owed, lbi_quads w) { return lbi_dot(owed, vdupq_n_s8(1), w); }

LB_INLINE lbi_ints lbi_total(lbi_sums sums, lbi_sums owed) {
    return lbi_add(LB_NAME(lb_by_lane)(sums), vshlq_n_s32(LB_NAME(lb_by_lane)(owed), 7));
}

#ifdef __aarch64__

LB_INLINE lbi_quads lbi_pick(const uint8_t *window, lbi_places places) {
    return vqtbl4q_s8(vld1q_s8_x4((const int8_t *)window), vreinterpretq_u8_s8(places));
}

#else

/* A look-up reaches 32 bytes, and takes eight places. */
LB_INLINE int8x8_t lb_pick_eight(const int8_t *x, int8x8_t places) {
    const int8x8x4_t low = {{vld1_s8(x), vld1_s8(x + 8), vld1_s8(x + 16), vld1_s8(x + 24)}};
    const int8x8x4_t high = {{vld1_s8(x + 32), vld1_s8(x + 40), vld1_s8(x + 48), vld1_s8(x + 56)}};
    return vtbx4_s8(vtbl4_s8(low, places), high, vsub_s8(places, vdup_n_s8(32)));
}

LB_INLINE lbi_quads lbi_pick(const uint8_t *window, lbi_places places) {
    return vcombine_s8(lb_pick_eight((const int8_t *)window, vget_low_s8(places)),
                       lb_pick_eight((const int8_t *)window, vget_high_s8(places)));
}

#endif

typedef int8x16_t lbi_sixteen, lbi_safe;

LB_INLINE lbi_sixteen lbi_load_sixteen(const void *x) { return vld1q_s8(x); }
LB_INLINE lbi_sixteen lbi_staged_sixteen(const int8_t *x) { return vld1q_s8(x); }
LB_INLINE void lbi_store_sixteen(void *to, lbi_sixteen x) { vst1q_s8(to, x); }
LB_INLINE lbi_sixteen lbi_larger(lbi_sixteen a, lbi_sixteen b) { return vmaxq_s8(a, b); }
LB_INLINE void lbi_mirror(uint8_t *to, const uint8_t *x) { vst1q_u8(to, vmvnq_u8(vld1q_u8(x))); }

LB_INLINE lbi_sixteen lbi_zip(int high, lbi_sixteen a, lbi_sixteen b) {
    return vzipq_s8(a, b).val[high];
}

LB_INLINE lbi_safe lbi_safe_weights(const int8_t *w) { return lbi_input((const uint8_t *)w); }
LB_INLINE lbi_sums lbi_safe_owed(lbi_sums owed, lbi_safe w) { return lbi_owed(owed, w); }
LB_INLINE lbi_safe lbi_safe_load(const int8_t *w) { return vld1q_s8(w); }

LB_INLINE lbi_safe lbi_nibbles(uint32_t high, lbi_safe x) {
    return vandq_s8(high ? vshrq_n_s8(x, 4) : x, vdupq_n_s8(15));
}

LB_INLINE lbi_safe lbi_pick_narrow(const uint8_t *window, lbi_safe places) {
    const int8x16_t x = lbi_load_sixteen(window);
#ifdef __aarch64__
    return vqtbl1q_s8(x, vreinterpretq_u8_s8(places));
#else
    const int8x8x2_t halves = {{vget_low_s8(x), vget_high_s8(x)}};
    return vcombine_s8(vtbl2_s8(halves, vget_low_s8(places)),
                       vtbl2_s8(halves, vget_high_s8(places)));
#endif
}

LB_INLINE lbi_sums lbi_safe_dot(lbi_sums sums, lbi_safe x, lbi_safe w) {
    return lbi_dot(sums, x, w);
}

LB_INLINE void lbi_interleave(uint32_t vectors, const uint8_t *const *x, lbi_safe *quads) {
    const int8x16x2_t a = vzipq_s8(lbi_load_sixteen(x[0]), lbi_load_sixteen(x[1]));
    const int8x16x2_t b = vzipq_s8(lbi_load_sixteen(x[2]), lbi_load_sixteen(x[3]));
    LB_UNROLL for (uint32_t v = 0; v < vectors; v++) {
        const int16x8x2_t both =
            vzipq_s16(vreinterpretq_s16_s8(a.val[v / 2]), vreinterpretq_s16_s8(b.val[v / 2]));
        quads[v] = vreinterpretq_s8_s16(both.val[v % 2]);
    }
}

LB_INLINE void lbi_put_line(uint32_t vectors, int8_t *to, const lbi_ints *y, int8_t low,
                            int8_t high) {
    if (vectors == 4) {
        lbi_put_four(to, y, low, high);
        return;
    }
    LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
        lbi_put_bytes(to + 4 * v, LB_LANES, lbi_min(lbi_max(y[v], lbi_all(low)), lbi_all(high)));
}
