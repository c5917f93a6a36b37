/* The kernels of kernels_portable.h, for AVX2 with FMA. */

/* Element `which` of each 128-bit lane, across that lane. The intrinsic wants a literal. */
#define LB_PICK(permute, vector, which)     \
    ((which) == 0   ? permute(vector, 0x00) \
     : (which) == 1 ? permute(vector, 0x55) \
     : (which) == 2 ? permute(vector, 0xAA) \
                    : permute(vector, 0xFF))

/* sum + the products of four bytes and four weights, in each 32-bit element */
LB_KERNEL __m256i lb_dot_avx2(__m256i sum, __m256i bytes, __m256i weights) {
    const __m256i pairs = _mm256_maddubs_epi16(bytes, weights);
    LB_ACCUMULATE(sum, _mm256_madd_epi16(pairs, _mm256_set1_epi16(1)));
    return sum;
}

#include "kernels_integer_x86.h"
#define lb_integer_slice_avx2 lb_integer_256_avx2

LB_KERNEL __m256 lb_pair_everywhere(const float *x) {
    double pair;
    memcpy(&pair, x, sizeof pair);
    return _mm256_castpd_ps(_mm256_set1_pd(pair));
}

/* index, values (steps, 8) x stage -> sums (8, tile), for tile 1, 2 or 4.
 * One vector holds the tiles of several rows. They are fetched by loads and blends, as the gather
 * instruction is no quicker on AMD, and far slower on Intel CPUs patched against Downfall. */
LB_KERNEL void lb_short_slice_avx2(uint32_t tile, int int8, uint32_t steps,
                                   const uint16_t *index, const void *values,
                                   const float *stage, float *sums) {
    __m256 sum[4];
    LB_UNROLL for (uint32_t i = 0; i < 4; i++) sum[i] = _mm256_setzero_ps();
    for (size_t at = 0; at < (size_t)steps * 8; at += 8) {
        const __m256 weights = lbv_values(values, at, int8);
        const float *x[8];
        LB_UNROLL for (uint32_t row = 0; row < 8; row += 2) {
            uint32_t two;
            memcpy(&two, index + at + row, sizeof two);
            x[row] = stage + (two & 0xFFFF);
            x[row + 1] = stage + (two >> 16);
        }
        if (tile == 4) { /* sum[i]: rows i and i + 4 */
            LB_UNROLL for (uint32_t i = 0; i < 4; i++) {
                const __m256 low = _mm256_castps128_ps256(_mm_loadu_ps(x[i]));
                const __m256 both = _mm256_insertf128_ps(low, _mm_loadu_ps(x[i + 4]), 1);
                sum[i] = _mm256_fmadd_ps(LB_PICK(_mm256_permute_ps, weights, i), both, sum[i]);
            }
        } else if (tile == 2) { /* sum[i]: rows 2i, 2i + 1, 2i + 4 and 2i + 5 */
            LB_UNROLL for (uint32_t i = 0; i < 2; i++) {
                __m256 four = lb_pair_everywhere(x[2 * i]);
                four = _mm256_blend_ps(four, lb_pair_everywhere(x[2 * i + 1]), 0x0C);
                four = _mm256_blend_ps(four, lb_pair_everywhere(x[2 * i + 4]), 0x30);
                four = _mm256_blend_ps(four, lb_pair_everywhere(x[2 * i + 5]), 0xC0);
                sum[i] = _mm256_fmadd_ps(i ? _mm256_unpackhi_ps(weights, weights)
                                           : _mm256_unpacklo_ps(weights, weights),
                                         four, sum[i]);
            }
        } else {
            __m256 eight = _mm256_broadcast_ss(x[0]);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[1]), 0x02);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[2]), 0x04);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[3]), 0x08);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[4]), 0x10);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[5]), 0x20);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[6]), 0x40);
            eight = _mm256_blend_ps(eight, _mm256_broadcast_ss(x[7]), 0x80);
            sum[0] = _mm256_fmadd_ps(weights, eight, sum[0]);
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < tile; i++) {
        _mm_storeu_ps(sums + 4 * i, _mm256_castps256_ps128(sum[i]));
        _mm_storeu_ps(sums + 4 * (i + tile), _mm256_extractf128_ps(sum[i], 1));
    }
}

/* A step shuffles its 16 inputs out of one register, as 16-bit numbers: an index whose top bit is
 * set gives each its zero high byte. */
LB_KERNEL void lb_shuffle_group_avx2(uint32_t count, size_t pairs, const uint8_t *advance,
                                     const int8_t *values, const uint8_t *inputs, size_t apart,
                                     char *sums) {
    __m256i sum[LB_LOOKUP_TILE];
    LB_UNROLL for (uint32_t t = 0; t < count; t++) sum[t] = lb_load_avx2(sums + 64 * t);
    for (; pairs; pairs--, values += 6 * LB_GROUP) {
        const lbv_quads weights = lbv_weights(values);
        const __m128i nibbles = _mm_loadu_si128((const void *)(values + 4 * LB_GROUP));
        __m256i both = _mm256_or_si256(_mm256_cvtepu8_epi16(nibbles), _mm256_set1_epi16(-32768));
        LB_IN_REGISTER(both);
        __builtin_prefetch(values + 1024);
        LB_UNROLL for (uint32_t step = 0; step < 2; step++) {
            const __m256i places =
                step ? _mm256_srai_epi16(both, 4)
                     : _mm256_and_si256(both, _mm256_set1_epi16(~0xF0));
            inputs += *advance++;
            LB_UNROLL for (uint32_t t = 0; t < count; t++) {
                const __m128i window = _mm_loadu_si128((const void *)(inputs + t * apart));
                const __m256i x = _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(window), places);
                LB_ACCUMULATE(sum[t], _mm256_madd_epi16(x, step ? weights.odd : weights.even));
            }
        }
    }
    LB_UNROLL for (uint32_t t = 0; t < count; t++)
        _mm256_storeu_si256((void *)(sums + 64 * t), sum[t]);
}
