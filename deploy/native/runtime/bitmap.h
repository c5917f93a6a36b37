/* The int8 convolution whose weights are a bitmap and the non-zero values.
 *
 * One 64-bit mask covers 16 output channels by 4 input channels of one tap. AVX-512 VBMI2 expands
 * its values to a dense vector in one instruction, and VNNI multiplies that for each output. No
 * input is gathered, which is what bounds the other sparse kernels on short layers, and taps are
 * only multiplied where they meet the input. The plain version keeps such a bundle right, though
 * slow, on other CPUs. */

#include "geometry.h"

/* masks (groups, 2), values x stage -> added to sums (count, LB_BITMAP_ROWS). Output t finds the
 * four bytes of group g at x + 4 * (g * length + t * stride). Returns the next values. */
typedef const int8_t *lb_bitmap_tap(uint32_t count, const lb_layer *l, const char *masks,
                                    const int8_t *values, const uint8_t *x, uint32_t *sums);

static const int8_t *lb_bitmap_tap_portable(uint32_t count, const lb_layer *l, const char *masks,
                                            const int8_t *values, const uint8_t *x,
                                            uint32_t *sums) {
    const size_t length = l->length, stride = l->stride;
    for (size_t at = 0; at < 2 * (size_t)lb_groups(l); at++)
        for (uint64_t mask = lb_mask(masks, at); mask; mask &= mask - 1, values++) {
            const uint32_t bit = lb_ones(~mask & (mask - 1)), row = at % 2 * 16 + bit / 4;
            for (size_t t = 0; t < count; t++)
                sums[t * LB_BITMAP_ROWS + row] +=
                    (uint32_t)(*values * x[4 * (at / 2 * length + t * stride) + bit % 4]);
        }
    return values;
}

#ifdef LB_X86
#define LB_VBMI2 __attribute__((target("popcnt,avx512f,avx512bw,avx512vnni,avx512vbmi2")))

LB_VBMI2 LB_INLINE const int8_t *lb_expand_and_add(uint32_t count, const lb_layer *l,
                                                   const char *masks, const int8_t *values,
                                                   const uint8_t *x, uint32_t *sums) {
    const size_t groups = lb_groups(l), length = l->length, stride = l->stride;
    __m512i sum[2 * LB_BITMAP_TILE];
    LB_UNROLL for (uint32_t i = 0; i < 2 * count; i++) sum[i] = _mm512_loadu_si512(sums + 16 * i);
    for (size_t group = 0; group < groups; group++) {
        __m512i weights[2];
        LB_UNROLL for (uint32_t half = 0; half < 2; half++) {
            const uint64_t mask = lb_mask(masks, 2 * group + half);
            weights[half] = _mm512_maskz_expand_epi8(mask, _mm512_loadu_si512(values));
            values += _mm_popcnt_u64(mask);
        }
        LB_UNROLL for (uint32_t t = 0; t < count; t++) {
            int32_t four;
            memcpy(&four, x + 4 * (group * length + t * stride), sizeof four);
            LB_UNROLL for (uint32_t i = 2 * t; i < 2 * t + 2; i++)
                LB_DPBUSD(sum[i], _mm512_set1_epi32(four), weights[i % 2]);
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < 2 * count; i++) _mm512_storeu_si512(sums + 16 * i, sum[i]);
    return values;
}

LB_VBMI2 static const int8_t *lb_bitmap_tap_vbmi2(uint32_t count, const lb_layer *l,
                                                  const char *masks, const int8_t *values,
                                                  const uint8_t *x, uint32_t *sums) {
    switch (count) {
    case 0: return lb_expand_and_add(0, l, masks, values, x, sums);
    case 1: return lb_expand_and_add(1, l, masks, values, x, sums);
    case 2: return lb_expand_and_add(2, l, masks, values, x, sums);
    case 3: return lb_expand_and_add(3, l, masks, values, x, sums);
    case 4: return lb_expand_and_add(4, l, masks, values, x, sums);
    case 5: return lb_expand_and_add(5, l, masks, values, x, sums);
    case 6: return lb_expand_and_add(6, l, masks, values, x, sums);
    case 7: return lb_expand_and_add(7, l, masks, values, x, sums);
    default: return lb_expand_and_add(8, l, masks, values, x, sums);
    }
}
#endif
