/* The operations on floats for AVX2 with FMA, and for AVX-512, by LB_WIDTH. */

#include "floats.h"

#undef LB_MM
#if LB_WIDTH == 8
#define LB_MM(name) _mm256_##name
typedef __m256 lbv_floats;
#else
#define LB_MM(name) _mm512_##name
typedef __m512 lbv_floats;
#endif

LB_KERNEL lbv_floats lbv_load(const float *x) { return LB_MM(loadu_ps)(x); }
LB_KERNEL lbv_floats lbv_all(float x) { return LB_MM(set1_ps)(x); }
LB_KERNEL void lbv_store(float *to, lbv_floats x) { LB_MM(storeu_ps)(to, x); }
LB_KERNEL lbv_floats lbv_add(lbv_floats a, lbv_floats b) { return LB_MM(add_ps)(a, b); }
LB_KERNEL lbv_floats lbv_sub(lbv_floats a, lbv_floats b) { return LB_MM(sub_ps)(a, b); }
LB_KERNEL lbv_floats lbv_mul(lbv_floats a, lbv_floats b) { return LB_MM(mul_ps)(a, b); }
LB_KERNEL lbv_floats lbv_div(lbv_floats a, lbv_floats b) { return LB_MM(div_ps)(a, b); }
LB_KERNEL lbv_floats lbv_max(lbv_floats a, lbv_floats b) { return LB_MM(max_ps)(a, b); }
LB_KERNEL lbv_floats lbv_min(lbv_floats a, lbv_floats b) { return LB_MM(min_ps)(a, b); }

LB_KERNEL lbv_floats lbv_fma(lbv_floats a, lbv_floats b, lbv_floats c) {
    return LB_MM(fmadd_ps)(a, b, c);
}

LB_KERNEL lbv_floats lbv_whole(lbv_floats x) { return LB_MM(cvtepi32_ps)(LB_MM(cvttps_epi32)(x)); }

LB_KERNEL lbv_floats lbv_bytes(const int8_t *x) {
    const void *from = x;
    const __m128i bytes = LB_WIDTH == 8 ? _mm_loadl_epi64(from) : _mm_loadu_si128(from);
    return LB_MM(cvtepi32_ps)(LB_MM(cvtepi8_epi32)(bytes));
}

#if LB_WIDTH == 8

LB_KERNEL lbv_floats lbv_evens(const float *x) {
    const __m256 mixed = _mm256_shuffle_ps(lbv_load(x), lbv_load(x + 8), 0x88);
    return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(mixed), 0xD8));
}

LB_KERNEL lbv_floats lbv_power(lbv_floats x) {
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvttps_epi32(x), 23));
}

#else

LB_KERNEL lbv_floats lbv_evens(const float *x) {
    const __m512i evens =
        _mm512_set_epi32(30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4, 2, 0);
    return _mm512_permutex2var_ps(lbv_load(x), evens, lbv_load(x + 16));
}

LB_KERNEL lbv_floats lbv_power(lbv_floats x) {
    return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvttps_epi32(x), 23));
}

#endif
