/* The kernel of kernels_portable.h, for AVX2 with FMA. */

/* Element `which` of each 128-bit lane, across that lane. The intrinsic wants a literal. */
#define LB_PICK(permute, vector, which)     \
    ((which) == 0   ? permute(vector, 0x00) \
     : (which) == 1 ? permute(vector, 0x55) \
     : (which) == 2 ? permute(vector, 0xAA) \
                    : permute(vector, 0xFF))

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
