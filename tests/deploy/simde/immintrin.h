/* Stands in for the compiler's header, so that the AVX-512 kernels run on a CPU with only AVX2. */

#include_next <immintrin.h>
#ifndef STAND_IN_H
#ifndef SIMDE_ARCH_H /* SIMDe includes this file too */
#define STAND_IN_H
#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_INLINE /* or it takes minutes to compile */
#include <simde/x86/avx512.h>

/* Older releases of SIMDe lack these. Lane i of the result is `each`, of x[i] and y[i]. */
#define BY_LANES(name, To, to_lane, From, from_lane, each)            \
    static To name(From first, From second) {                         \
        from_lane x[16], y[16];                                       \
        to_lane out[16];                                              \
        To whole;                                                     \
        memcpy(x, &first, sizeof x), memcpy(y, &second, sizeof y);    \
        for (int i = 0; i < 16; i++) out[i] = (to_lane)(each);        \
        return memcpy(&whole, out, sizeof whole), whole;              \
    }
BY_LANES(to_floats, __m512, float, __m512i, int32_t, x[i])
BY_LANES(to_whole, __m512i, int32_t, __m512, float, _mm_cvttss_si32(_mm_set_ss(x[i])))
BY_LANES(from_bytes, __m512i, int32_t, __m128i, int8_t, x[i])
BY_LANES(from_shorts, __m512i, int32_t, __m256i, int16_t, x[i])
BY_LANES(to_bytes, __m128i, int8_t, __m512i, int32_t, x[i])
BY_LANES(shifted_right, __m512i, int32_t, __m512i, int32_t, x[i] >> y[i])
BY_LANES(high_words, __m512i, int32_t, __m512i, int32_t, i % 2 ? x[i] : y[i + 1])

static void store_some(void *to, unsigned lanes, __m128i x) {
    for (int i = 0; i < 16; i++)
        if (lanes >> i & 1) ((char *)to)[i] = ((const char *)&x)[i];
}

#undef _mm512_cvtepi32_ps
#undef _mm512_cvttps_epi32
#undef _mm512_cvtepi8_epi32
#undef _mm512_cvtepi16_epi32
#undef _mm512_cvtepi32_epi8
#undef _mm512_srav_epi32
#undef _mm512_mask_shuffle_epi32
#undef _mm_mask_storeu_epi8
#define _mm512_cvtepi32_ps(x) to_floats(x, x)
#define _mm512_cvttps_epi32(x) to_whole(x, x)
#define _mm512_cvtepi8_epi32(x) from_bytes(x, x)
#define _mm512_cvtepi16_epi32(x) from_shorts(x, x)
#define _mm512_cvtepi32_epi8(x) to_bytes(x, x)
#define _mm512_srav_epi32 shifted_right
#define _mm512_mask_shuffle_epi32(odd, even_lanes, even, order) high_words(odd, even)
#define _mm_mask_storeu_epi8 store_some

#define LB_FOR(extensions)
#define LB_ACCUMULATE(sum, more) (sum = _mm256_add_epi32(sum, more))
#define LB_IN_REGISTER(vector)
#define LB_CPU_HAS (LB_HAS_AVX2 | LB_HAS_AVX_VNNI | LB_HAS_AVX512 | LB_HAS_VBMI)
#define LB_VEX_DPBUSD LB_DPBUSD
#define LB_DPBUSD(sum, bytes, weights)                      \
    (sum = _Generic(sum, __m256i: simde_mm256_dpbusd_epi32, \
                    default: simde_mm512_dpbusd_epi32)(sum, bytes, weights))
#endif
#endif
