/* What this machine can do at best, for setting beside a layer's time. It is no part of a bundle.
 * Included again, for each instruction set, as the body of float_sets.h and integer_sets.h. */

#ifndef LB_BODY

#define _POSIX_C_SOURCE 199309L
#include <string.h>
#include <time.h>

#include "runtime/engine.h"
#include "runtime/cpu.h"

#define LB_BODY "../../probe.c"
#include "runtime/vectors/float_sets.h"
#define LB_OF_BYTES
#include "runtime/vectors/integer_sets.h"

static size_t lb_probe_bytes_portable(float *data, size_t count) {
    const int8_t *bytes = (const int8_t *)data;
    uint32_t sum = 0;
    for (size_t round = 0; round < count / 256; round++)
        for (size_t i = 0; i < 256; i++) sum += (uint32_t)(bytes[i] * bytes[(round & 255) + i]);
    data[0] = (float)sum;
    return count / 256 * 256;
}

/* In the order of lb_sets. */
static const struct {
    size_t (*floats)(int kind, float *data, size_t count);
    size_t (*bytes)(float *data, size_t count);
} lb_probes[] = {
    {lb_probe_portable, lb_probe_bytes_portable},
#if defined(LB_X86)
    {lb_probe_avx2, lb_probe_bytes_avx2},
    {lb_probe_avx2, lb_probe_bytes_avx_vnni},
    {lb_probe_avx512, lb_probe_bytes_avx512},
    {lb_probe_avx512, lb_probe_bytes_vbmi},
#elif defined(LB_ARM) && defined(__aarch64__)
    {lb_probe_neon, lb_probe_bytes_neon},
    {lb_probe_neon, lb_probe_bytes_neon_dot},
#elif defined(LB_ARM)
    {lb_probe_portable, lb_probe_bytes_neon},
#endif
};

LB_API uint64_t lb_nanoseconds(void) {
    struct timespec now;
#ifdef _WIN32
    timespec_get(&now, TIME_UTC);
#else
    clock_gettime(CLOCK_MONOTONIC, &now);
#endif
    return (uint64_t)now.tv_sec * 1000000000u + (uint64_t)now.tv_nsec;
}

/* Does about `count` of one kind of work on `data`, which has 4 kB or more. Returns how many.
 * Kind 0 reads bytes; 1 and 2 do multiply-adds of floats and of bytes, in registers. */
LB_API size_t lb_probe(int kernels, int kind, float *data, size_t count) {
    if (kind == 2) return lb_probes[kernels].bytes(data, count);
    return lb_probes[kernels].floats(kind, data, count);
}

#elif !defined(LB_OF_BYTES)

LB_TARGET static size_t LB_NAME(lb_probe)(int kind, float *data, size_t count) {
    const size_t each = 8 * LB_WIDTH * (kind == 1 ? 1 : 4), rounds = count / each;
    lbv_floats sum[8];
    LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbv_load(data + i);
    if (kind == 0)
        for (const float *x = data; x < data + rounds * 8 * LB_WIDTH; x += 8 * LB_WIDTH)
            LB_UNROLL for (size_t i = 0; i < 8; i++)
                sum[i] = lbv_add(sum[i], lbv_load(x + i * LB_WIDTH));
    else
        for (size_t round = 0; round < rounds; round++) {
            const lbv_floats x = lbv_load(data + (round & 16));
            LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbv_fma(x, x, sum[i]);
        }
    LB_UNROLL for (size_t i = 0; i < 8; i++) lbv_store(data + i * LB_WIDTH, sum[i]);
    return rounds * each;
}

#else

LB_TARGET static size_t LB_NAME(lb_probe_bytes)(float *data, size_t count) {
    const size_t each = 8 * 4 * LB_LANES, rounds = count / each;
    const int8_t *bytes = (const int8_t *)data + 64;
    lbi_sums sum[8];
    lbi_quads inputs[8];
    LB_UNROLL for (size_t i = 0; i < 8; i++) inputs[i] = lbi_input((const uint8_t *)bytes + i);
    LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbi_no_sums();
    for (size_t round = 0; round < rounds; round++) {
        const lbi_quads weights = lbi_weights(bytes + (round & 64));
        LB_UNROLL for (size_t i = 0; i < 8; i++) sum[i] = lbi_dot(sum[i], inputs[i], weights);
    }
    LB_UNROLL for (size_t i = 0; i < 8; i++)
        lbi_store(data + i * LB_LANES, lbi_total(sum[i], lbi_no_sums()));
    return rounds * each;
}

#endif
