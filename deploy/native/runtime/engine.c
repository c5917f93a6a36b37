/* The whole engine, as one translation unit: every set of kernels, and the choice among them.
 * Define LB_PORTABLE_ONLY to leave the x86 kernels out. */

#include "engine.h"

#include <float.h>
#include <string.h>

#include "check.h"

#define LB_JOIN(name, isa) name##_##isa
#define LB_JOINED(name, isa) LB_JOIN(name, isa)
#define LB_NAME(name) LB_JOINED(name, LB_ISA)

#define LB_ISA portable
#define LB_TARGET
#include "kernels_portable.h"
#include "layers.h"

#if defined(__x86_64__) && defined(__GNUC__) && !defined(LB_PORTABLE_ONLY)
#define LB_X86 1
#include <cpuid.h>

#define LB_ISA avx2
#define LB_TARGET __attribute__((target("avx2,fma")))
#include "kernels_avx2.h"
#include "layers.h"

#define LB_ISA avx512
#define LB_TARGET __attribute__((target("avx2,fma,avx512f")))
#include "kernels_avx512.h"
#include "layers.h"
#endif

LB_API int lb_best_kernels(void) {
#ifdef LB_X86
    const unsigned needed = bit_OSXSAVE | bit_AVX | bit_FMA, ymm = 0x06, zmm = 0xE6;
    unsigned a, b, c, d, saved;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return LB_PORTABLE;
    /* The operating system must save the wide registers too. */
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
    if ((saved & ymm) != ymm || !__get_cpuid_count(7, 0, &a, &b, &c, &d) || !(b & bit_AVX2))
        return LB_PORTABLE;
    return (saved & zmm) == zmm && (b & bit_AVX512F) ? LB_AVX512 : LB_AVX2;
#else
    return LB_PORTABLE;
#endif
}

LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch) {
    const lb_header *h = LB_AT(lb_header, weights, 0);
    void (*layers)(const void *, float *) = lb_layers_portable;
#ifdef LB_X86
    if (kernels == LB_AVX2) layers = lb_layers_avx2;
    if (kernels == LB_AVX512) layers = lb_layers_avx512;
#endif
    (void)kernels;
    scratch += (0 - (uintptr_t)scratch) / sizeof(float) % LB_SLACK;
    for (size_t beat = 0; beat < batch; beat++) {
        memcpy(scratch + h->input, input + beat * h->input_size, h->input_size * sizeof(float));
        layers(weights, scratch);
        memcpy(output + beat * h->output_size, scratch + h->output, h->output_size * sizeof(float));
    }
}
