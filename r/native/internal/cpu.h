/* What the compiler can build, and which of that the CPU can run. */

#if defined(LB_PORTABLE_ONLY) || !defined(__GNUC__)
#elif defined(__x86_64__)
#define LB_X86 1
#include <cpuid.h>
#include <immintrin.h>
#ifndef LB_FOR /* a test that stands in for the instructions has its own */
#define LB_FOR(extensions) __attribute__((target(extensions)))
/* Given the intrinsics, GCC copies a sum to another register and back at every use. */
#define LB_DPBUSD(sum, bytes, weights) \
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(bytes), "v"(weights))
#define LB_ACCUMULATE(sum, more) __asm__ volatile("vpaddd %1, %0, %0" : "+x"(sum) : "x"(more))
/* And it loads a vector again for each use. */
#define LB_IN_REGISTER(vector) __asm__ volatile("" : "+x"(vector))
/* With another register as its output, this instruction waits for that one on Zen 4 and 5. */
#define LB_EXPAND(vector, lanes) \
    __asm__("vpexpandd %0, %0%{%1%}%{z%}" : "+v"(vector) : "Yk"((__mmask16)(lanes)))
#endif
#elif defined(__aarch64__) && defined(__ARM_NEON)
#define LB_ARM 1
#include <arm_neon.h>
#ifdef __linux__
#include <sys/auxv.h>
#endif
#endif

LB_API int lb_best_kernels(void) {
#if defined(LB_X86)
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, ymm = 0x06, zmm = 0xE6;
    const unsigned avx512 = 1u << 16 | 1u << 30 | 1u << 31; /* F, BW and VL */
    const unsigned vnni = 1u << 11, vbmi = 1u << 1;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return LB_PORTABLE;
    /* The operating system must save the wide registers too. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & ymm) != ymm || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return LB_PORTABLE;
    if ((saved & zmm) != zmm || (b & avx512) != avx512 || !(c & vnni)) return LB_AVX2;
    return c & vbmi ? LB_AVX512_VBMI : LB_AVX512;
#elif defined(LB_ARM) && defined(__ARM_FEATURE_DOTPROD)
    return LB_NEON_DOT;
#elif defined(LB_ARM) && defined(__linux__)
    return getauxval(AT_HWCAP) & 1ul << 20 /* HWCAP_ASIMDDP */ ? LB_NEON_DOT : LB_NEON;
#elif defined(LB_ARM)
    return LB_NEON;
#else
    return LB_PORTABLE;
#endif
}

LB_API const char *lb_kernels_name(int kernels) {
#ifdef LB_ARM
    return kernels == LB_NEON_DOT ? "neon-dot" : kernels == LB_NEON ? "neon" : "portable";
#else
    if (kernels >= LB_AVX512) return kernels == LB_AVX512 ? "avx512" : "avx512-vbmi";
    return kernels == LB_AVX2 ? "avx2" : "portable";
#endif
}
