/* The kernels for AVX-512 with VNNI. Tiles shorter than its vectors use those of kernels_avx2.h. */

LB_TARGET LB_INLINE __m512 lb_values_avx512(const void *values, size_t at, int int8) {
    __m128i bytes;
    if (!int8) return _mm512_loadu_ps((const float *)values + at);
    memcpy(&bytes, (const int8_t *)values + at, sizeof bytes);
    return _mm512_cvtepi32_ps(_mm512_cvtepi8_epi32(bytes));
}

#define LB_WIDTH 16u
#define LB_VECTOR __m512
#define LB_MM(name) _mm512_##name
#include "kernels_wide.h"

LB_TARGET LB_INLINE __m256i lb_dot_avx512(__m256i sum, __m256i bytes, __m256i weights) {
    LB_DPBUSD(sum, bytes, weights);
    return sum;
}

#include "kernels_integer.h"

LB_TARGET LB_INLINE void lb_slice_avx512(uint32_t tile, int int8, uint32_t steps,
                                         const uint16_t *index, const void *values,
                                         const float *stage, float *sums) {
    if (tile >= 16)
        lb_long_slice_avx512(tile, int8, steps, index, values, stage, sums);
    else
        lb_slice_avx2(tile, int8, steps, index, values, stage, sums);
}
