/* The whole engine, as one translation unit: every set of kernels, and the choice among them.
 * Define LB_PORTABLE_ONLY to leave the x86 kernels out. */

#include "engine.h"

#include <float.h>
#include <string.h>

#include "check.h"

#define LB_JOIN(name, isa) name##_##isa
#define LB_JOINED(name, isa) LB_JOIN(name, isa)
#define LB_NAME(name) LB_JOINED(name, LB_ISA)

#if defined(__x86_64__) && defined(__GNUC__) && !defined(LB_PORTABLE_ONLY)
#define LB_X86 1
#include <cpuid.h>
#include <immintrin.h>
/* Given the intrinsic, GCC copies the sum to another register and back at every use. */
#define LB_DPBUSD(sum, bytes, weights) \
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(bytes), "v"(weights))
#endif

#include "kernels_lookup.h"

#define LB_ISA portable
#define LB_TARGET
#include "kernels_portable.h"
#include "layers.h"

#ifdef LB_X86
#define LB_ISA avx2
#define LB_TARGET __attribute__((target("avx2,fma")))
#include "kernels_avx2.h"
#include "layers.h"

#define LB_ISA avx512
#define LB_TARGET __attribute__((target("avx2,fma,avx512f,avx512bw,avx512vl,avx512vnni")))
#include "kernels_avx512.h"
#include "layers.h"
#endif

LB_API int lb_best_kernels(void) {
#ifdef LB_X86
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
#else
    return LB_PORTABLE;
#endif
}

LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch) {
    const lb_header *h = LB_AT(lb_header, weights, 0);
    void (*layers)(const void *, lb_lookup_kernel *, float *) = lb_layers_portable;
    lb_lookup_kernel *look_up = lb_lookup_kernel_portable;
#ifdef LB_X86
    if (kernels == LB_AVX2) layers = lb_layers_avx2;
    if (kernels >= LB_AVX512) layers = lb_layers_avx512;
    if (kernels == LB_AVX512) look_up = lb_lookup_kernel_avx512;
    if (kernels == LB_AVX512_VBMI) look_up = lb_lookup_kernel_vbmi;
#endif
    (void)kernels;
    scratch += (0 - (uintptr_t)scratch) / sizeof(float) % LB_SLACK;
    for (size_t beat = 0; beat < batch; beat++) {
        memcpy(scratch + h->input, input + beat * h->input_size, h->input_size * sizeof(float));
        layers(weights, look_up, scratch);
        memcpy(output + beat * h->output_size, scratch + h->output, h->output_size * sizeof(float));
    }
}
