/* The kernels of kernels_portable.h, for AVX-512. Those for short tiles work on 256 bits. */

LB_KERNEL __m256i lb_dot_avx512(__m256i sum, __m256i bytes, __m256i weights) {
    LB_DPBUSD(sum, bytes, weights);
    return sum;
}

#include "kernels_integer_x86.h"

/* One step of lb_integer_256 on 512 bits, added to tile / 16 sums. A tile of 32 is loaded into both
 * halves of the vector, which then take the low and the high eight of each 16 positions. */
LB_KERNEL void lb_wide_step(uint32_t tile, const uint16_t *index, const int8_t *values,
                            const uint8_t *stage, __m512i *sum) {
    const __m512i weights = _mm512_set1_epi32(lb_quad(values));
    __m512i x[4], pairs[2][2];
    uint32_t two[2];
    memcpy(two, index, sizeof two);
    LB_UNROLL for (uint32_t i = 0; i < 4; i++) {
        const void *line = stage + lb_index(two, i);
        x[i] = tile == 64 ? _mm512_loadu_si512(line)
                          : _mm512_broadcast_i64x4(_mm256_loadu_si256(line));
        LB_IN_REGISTER(x[i]);
    }
    LB_UNROLL for (uint32_t i = 0; i < 2; i++) {
        const __m512i a = x[2 * i], b = x[2 * i + 1], low = _mm512_unpacklo_epi8(a, b);
        pairs[0][i] = tile == 64 ? low : _mm512_mask_unpackhi_epi8(low, 0xFFFFFFFF00000000u, a, b);
        pairs[1][i] = _mm512_unpackhi_epi8(a, b);
    }
    LB_UNROLL for (uint32_t i = 0; i < tile / 32; i++) {
        LB_DPBUSD(sum[2 * i], _mm512_unpacklo_epi16(pairs[i][0], pairs[i][1]), weights);
        LB_DPBUSD(sum[2 * i + 1], _mm512_unpackhi_epi16(pairs[i][0], pairs[i][1]), weights);
    }
}

/* The 128-bit lanes of a and b in turn: those of their low halves, or of their high ones. */
LB_KERNEL __m512i lb_lanes_in_turn(int high, __m512i a, __m512i b) {
    const __m512i order = _mm512_set_epi64(11, 10, 3, 2, 9, 8, 1, 0);
    return _mm512_permutex2var_epi64(a, _mm512_add_epi64(order, _mm512_set1_epi64(4 * high)), b);
}

/* For tile 32 or 64. Steps go two at a time, each to its own sums, so that neither waits. */
LB_KERNEL void lb_integer_512(uint32_t tile, uint32_t steps, const uint16_t *index,
                              const int8_t *values, const uint8_t *stage, float *sums) {
    __m512i sum[4], other[4];
    LB_UNROLL for (uint32_t i = 0; i < 4; i++) sum[i] = other[i] = _mm512_setzero_si512();
    for (; steps > 1; steps -= 2, index += 8, values += 8) {
        lb_wide_step(tile, index, values, stage, sum);
        lb_wide_step(tile, index + 4, values + 4, stage, other);
    }
    if (steps) lb_wide_step(tile, index, values, stage, sum);
    LB_UNROLL for (uint32_t i = 0; i < 4; i++) sum[i] = _mm512_add_epi32(sum[i], other[i]);
    LB_UNROLL for (uint32_t i = 0; i < tile / 16; i++) {
        const __m512i a = lb_lanes_in_turn(i / 2, sum[0], sum[2]);
        const __m512i b = lb_lanes_in_turn(i / 2, sum[1], sum[3]);
        const __m512i halves = _mm512_set_epi64(13, 12, 5, 4, 9, 8, 1, 0);
        const __m512i order = _mm512_add_epi64(halves, _mm512_set1_epi64(2 * i));
        const __m512i in_order = tile == 64 ? lb_lanes_in_turn(i % 2, a, b)
                                            : _mm512_permutex2var_epi64(sum[0], order, sum[1]);
        lbv_store(sums + 16 * i, _mm512_cvtepi32_ps(in_order));
    }
}

LB_KERNEL void lb_integer_slice_avx512(uint32_t tile, uint32_t steps, const uint16_t *index,
                                       const int8_t *values, const uint8_t *stage, float *sums) {
    if (tile < 32) lb_integer_256_avx512(tile, steps, index, values, stage, sums);
    else lb_integer_512(tile, steps, index, values, stage, sums);
}

#define lb_short_slice_avx512 lb_slice_avx2
#define lb_shuffle_group_avx512 lb_shuffle_group_avx2
