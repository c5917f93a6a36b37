/* Stands in for the compiler's header, so that the AVX-512 kernels run on a CPU with only AVX2. */

#include_next <immintrin.h>
#ifndef STAND_IN_H
#ifndef SIMDE_ARCH_H /* SIMDe includes this file too */
#define STAND_IN_H
#define SIMDE_ENABLE_NATIVE_ALIASES
#define SIMDE_NO_INLINE /* or it takes minutes to compile */
#include <simde/x86/avx512.h>

/* Older releases of SIMDe lack these four. */
#define BY_HALVES(name, To, From, half_to, half_from, operation) \
    static To name(From x) {                                     \
        half_from in[2];                                         \
        half_to out[2];                                          \
        To whole;                                                \
        memcpy(in, &x, sizeof x);                                \
        out[0] = operation(in[0]), out[1] = operation(in[1]);    \
        return memcpy(&whole, out, sizeof whole), whole;         \
    }
#define WIDENED(eight) _mm256_cvtepi8_epi32(_mm_cvtsi64_si128(eight))
BY_HALVES(to_floats, __m512, __m512i, __m256, __m256i, _mm256_cvtepi32_ps)
BY_HALVES(to_whole, __m512i, __m512, __m256i, __m256, _mm256_cvttps_epi32)
BY_HALVES(from_bytes, __m512i, __m128i, __m256i, long long, WIDENED)

#undef _mm512_cvtepi32_ps
#undef _mm512_cvttps_epi32
#undef _mm512_cvtepi8_epi32
#define _mm512_cvtepi32_ps to_floats
#define _mm512_cvttps_epi32 to_whole
#define _mm512_cvtepi8_epi32 from_bytes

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
