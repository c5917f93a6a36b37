/* The vector operations for AVX2 with FMA, and for AVX-512 with VNNI, by LB_WIDTH. */

#include "vectors.h"

#undef LB_MM
#undef LB_SI
#if LB_WIDTH == 8
#define LB_MM(name) _mm256_##name
#define LB_SI(name) _mm256_##name##_si256
typedef __m256 lbv_floats;
typedef __m256i lbv_sums;
#else
#define LB_MM(name) _mm512_##name
#define LB_SI(name) _mm512_##name##_si512
typedef __m512 lbv_floats;
typedef __m512i lbv_sums;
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

LB_KERNEL lbv_sums lbv_no_sums(void) { return LB_SI(setzero)(); }

LB_KERNEL lbv_floats lbv_total(lbv_sums sums, lbv_sums owed) {
    return (void)owed, LB_MM(cvtepi32_ps)(sums);
}

/* Packing saturates, and leaves the four vectors' 128-bit lanes interleaved. */
LB_KERNEL lbv_sums LB_NAME(lb_packed)(const lbv_floats *four) {
    lbv_sums x[4];
    LB_UNROLL for (int i = 0; i < 4; i++)
        x[i] = LB_MM(cvttps_epi32)(lbv_min(lbv_all(255), four[i]));
    return LB_MM(packus_epi16)(LB_MM(packs_epi32)(x[0], x[1]), LB_MM(packs_epi32)(x[2], x[3]));
}

#if LB_WIDTH == 8

LB_KERNEL void lbv_store_bytes(uint8_t *to, const lbv_floats *four) {
    const __m256i order = _mm256_set_epi32(7, 3, 6, 2, 5, 1, 4, 0);
    _mm256_storeu_si256((void *)to, _mm256_permutevar8x32_epi32(lb_packed_avx2(four), order));
}

LB_KERNEL lbv_floats lbv_evens(const float *x) {
    const __m256 mixed = _mm256_shuffle_ps(lbv_load(x), lbv_load(x + 8), 0x88);
    return _mm256_castpd_ps(_mm256_permute4x64_pd(_mm256_castps_pd(mixed), 0xD8));
}

LB_KERNEL lbv_floats lbv_power(lbv_floats x) {
    return _mm256_castsi256_ps(_mm256_slli_epi32(_mm256_cvttps_epi32(x), 23));
}

/* As 16-bit numbers, because AVX2's multiply-add of bytes saturates. */
typedef struct {
    __m256i even, odd;
} lbv_quads;

LB_KERNEL lbv_quads lb_widened(__m256i bytes) {
    return (lbv_quads){_mm256_and_si256(bytes, _mm256_set1_epi16(255)),
                       _mm256_srli_epi16(bytes, 8)};
}

/* From the bytes one place earlier, and the bytes themselves. */
LB_KERNEL lbv_quads lb_with_signs(__m256i earlier, __m256i bytes) {
    return (lbv_quads){_mm256_srai_epi16(earlier, 8), _mm256_srai_epi16(bytes, 8)};
}

LB_KERNEL __m256i lb_load_avx2(const void *x) { return _mm256_loadu_si256(x); }
LB_KERNEL lbv_quads lbv_inputs(const uint8_t *x) { return lb_widened(lb_load_avx2(x)); }

LB_KERNEL lbv_quads lbv_input(const uint8_t *x) {
    return lb_widened(_mm256_set1_epi32(lb_quad(x)));
}

LB_KERNEL lbv_quads lbv_weights(const int8_t *w) {
    return lb_with_signs(lb_load_avx2(w - 1), lb_load_avx2(w));
}

LB_KERNEL lbv_quads lbv_weight(const int8_t *w) {
    return lb_with_signs(_mm256_set1_epi32(lb_quad(w - 1)), _mm256_set1_epi32(lb_quad(w)));
}

LB_KERNEL lbv_sums lbv_dot(lbv_sums sums, lbv_quads x, lbv_quads w) {
    LB_ACCUMULATE(sums, _mm256_madd_epi16(x.even, w.even));
    LB_ACCUMULATE(sums, _mm256_madd_epi16(x.odd, w.odd));
    return sums;
}

#else

LB_KERNEL void lbv_store_bytes(uint8_t *to, const lbv_floats *four) {
    const __m512i order = _mm512_set_epi32(15, 11, 7, 3, 14, 10, 6, 2, 13, 9, 5, 1, 12, 8, 4, 0);
    _mm512_storeu_si512(to, _mm512_permutexvar_epi32(order, lb_packed_avx512(four)));
}

LB_KERNEL lbv_floats lbv_evens(const float *x) {
    const __m512i evens =
        _mm512_set_epi32(30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4, 2, 0);
    return _mm512_permutex2var_ps(lbv_load(x), evens, lbv_load(x + 16));
}

LB_KERNEL lbv_floats lbv_power(lbv_floats x) {
    return _mm512_castsi512_ps(_mm512_slli_epi32(_mm512_cvttps_epi32(x), 23));
}

typedef __m512i lbv_quads;

LB_KERNEL lbv_quads lbv_inputs(const uint8_t *x) { return _mm512_loadu_si512(x); }
LB_KERNEL lbv_quads lbv_input(const uint8_t *x) { return _mm512_set1_epi32(lb_quad(x)); }
LB_KERNEL lbv_quads lbv_weights(const int8_t *w) { return _mm512_loadu_si512(w); }
LB_KERNEL lbv_quads lbv_weight(const int8_t *w) { return _mm512_set1_epi32(lb_quad(w)); }

LB_KERNEL lbv_sums lbv_dot(lbv_sums sums, lbv_quads x, lbv_quads w) {
    LB_DPBUSD(sums, x, w);
    return sums;
}

#endif

LB_KERNEL lbv_sums lbv_owed(lbv_sums owed, lbv_quads w) { return (void)w, owed; }
