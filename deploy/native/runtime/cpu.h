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
#define LB_VEX_DPBUSD(sum, bytes, weights) \
    __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(bytes), "x"(weights))
#define LB_ACCUMULATE(sum, more) __asm__ volatile("vpaddd %1, %0, %0" : "+x"(sum) : "x"(more))
/* And it loads a vector again for each use. */
#define LB_IN_REGISTER(vector) __asm__ volatile("" : "+v"(vector))
#endif
#elif defined(__ARM_NEON)
#define LB_ARM 1
#include <arm_neon.h>
#if defined(__aarch64__) && defined(__linux__)
#include <sys/auxv.h>
#endif
#endif

#define LB_HAS_AVX2 1u
#define LB_HAS_AVX_VNNI 2u
#define LB_HAS_AVX512 4u /* F, BW, VL and VNNI */
#define LB_HAS_VBMI 8u
#define LB_HAS_DOT 16u

#if defined(LB_CPU_HAS) /* from a test that stands in for the instructions */
static unsigned lb_cpu_has(void) { return LB_CPU_HAS; }
#elif defined(LB_X86)

static unsigned lb_ask_cpu(void) {
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, ymm = 0x06, zmm = 0xE6;
    const unsigned avx512 = 1u << 16 | 1u << 30 | 1u << 31; /* F, BW and VL */
    const unsigned vnni = 1u << 11, vbmi = 1u << 1, avx_vnni = 1u << 4;
    unsigned a, b, c, d, saved, has = LB_HAS_AVX2;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    /* The operating system must save the wide registers too. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & ymm) != ymm || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return 0;
    if ((saved & zmm) == zmm && (b & avx512) == avx512 && (c & vnni))
        has |= LB_HAS_AVX512 | (c & vbmi ? LB_HAS_VBMI : 0);
    if (a >= 1 && __get_cpuid_count(7, 1, &a, &b, &c, &d) && (a & avx_vnni)) has |= LB_HAS_AVX_VNNI;
    return has;
}

/* Asking takes longer than a small model does, so the answer is kept. */
static unsigned lb_cpu_has(void) {
    static unsigned kept;
    unsigned has = __atomic_load_n(&kept, __ATOMIC_RELAXED);
    if (!has) __atomic_store_n(&kept, has = lb_ask_cpu() | 1u << 31, __ATOMIC_RELAXED);
    return has;
}

#elif defined(LB_ARM) && defined(__ARM_FEATURE_DOTPROD)
static unsigned lb_cpu_has(void) { return LB_HAS_DOT; }
#elif defined(LB_ARM) && defined(__aarch64__) && defined(__linux__)
static unsigned lb_cpu_has(void) {
    return getauxval(AT_HWCAP) & 1ul << 20 /* HWCAP_ASIMDDP */ ? LB_HAS_DOT : 0;
}
#else
static unsigned lb_cpu_has(void) { return 0; }
#endif
