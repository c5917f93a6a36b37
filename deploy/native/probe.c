/* What this machine can do at best, for setting beside a layer's time. It is no part of a bundle.
 * Included again, for each instruction set, as the body of sets.h. */

#ifndef LB_BODY

#define _POSIX_C_SOURCE 199309L
#include <string.h>
#include <time.h>

#include "runtime/engine.h"
#include "runtime/cpu.h"

#define LB_BODY "../probe.c"
#include "runtime/sets.h"

LB_API uint64_t lb_nanoseconds(void) {
    struct timespec now;
#ifdef _WIN32
    timespec_get(&now, TIME_UTC);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* Does about `count` of one kind of work on `data`, which has 4 kB or more. Returns how many. */
LB_API size_t lb_probe(int kernels, int kind, float *data, size_t count) {
#if defined(LB_X86)
    if (kernels == LB_AVX2) return lb_probe_avx2(kind, data, count);
    if (kernels >= LB_AVX512) return lb_probe_avx512(kind, data, count);
#elif defined(LB_ARM)
    if (kernels == LB_NEON) return lb_probe_neon(kind, data, count);
    if (kernels == LB_NEON_DOT) return lb_probe_neon_dot(kind, data, count);
#endif
    (void)kernels;
    return lb_probe_portable(kind, data, count);
}

#else

/* Kind 0 reads `count` bytes; 1 and 2 do multiply-adds of floats and of bytes, in registers. */
LB_TARGET static size_t LB_NAME(lb_probe)(int kind, float *data, size_t count) {
    const size_t each = 8 * LB_WIDTH * (kind == 1 ? 1 : 4), rounds = count / each;
    const int8_t *bytes = (const int8_t *)data + 4;
    lbv_floats sum[8];
    lbv_sums whole[8];
    lbv_quads inputs[8];
    LB_UNROLL for (size_t i = 0; i < 8; i++) inputs[i] = lbv_inputs((const uint8_t *)bytes + i);
    LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbv_load(data + i), whole[i] = lbv_no_sums();
    if (kind == 0)
        for (const float *x = data; x < data + rounds * 8 * LB_WIDTH; x += 8 * LB_WIDTH)
            LB_UNROLL for (size_t i = 0; i < 8; i++)
                sum[i] = lbv_add(sum[i], lbv_load(x + i * LB_WIDTH));
    else if (kind == 1)
        for (size_t round = 0; round < rounds; round++) {
            const lbv_floats x = lbv_load(data + (round & 16));
            LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbv_fma(x, x, sum[i]);
        }
    else {
        for (size_t round = 0; round < rounds; round++) {
            const lbv_quads weights = lbv_weights(bytes + (round & 64));
            LB_UNROLL for (size_t i = 0; i < 8; i++)
                whole[i] = lbv_dot(whole[i], inputs[i], weights);
        }
    }
    LB_UNROLL for (size_t i = 0; i < 8; i++)
        lbv_store(data + i * LB_WIDTH, lbv_add(sum[i], lbv_total(whole[i], lbv_no_sums())));
    return rounds * each;
}

#endif
