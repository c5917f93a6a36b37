/* What every part of the engine uses. */
#ifndef LB_COMMON_H
#define LB_COMMON_H

#include <string.h>

#include "engine.h"

/* A model's own source file gives a bit to each op that it has, and the rest are compiled out. */
#ifndef LB_OPS
#define LB_OPS (~0ull)
#endif
#define LB_USES(op) ((LB_OPS) >> (op) & 1)
#define LB_IS(layer, which) (LB_USES(which) && (layer)->op == (which))
#define LB_USES_FLOATS (((LB_OPS) & ((1ull << LB_QUANTISE) - 1) & ~(1ull << LB_SIZES)) != 0)
#define LB_USES_INTEGERS ((LB_OPS) >> LB_QUANTISE != 0)

#if defined(__GNUC__)
#define LB_INLINE static inline __attribute__((always_inline))
#define LB_APART static __attribute__((noinline))
#define LB_UNROLL _Pragma("GCC unroll 16")
#define LB_MAYBE_UNUSED __attribute__((unused))
#define LB_ALIGNED __attribute__((aligned(64)))
/* Has an array's elements loaded again, which is quicker than taking them out of a vector. */
#define LB_IN_MEMORY(array) __asm__("" : "+m"(array))
#else
#define LB_INLINE static inline
#define LB_APART static
#define LB_MAYBE_UNUSED
#define LB_UNROLL
#endif

/* GCC unrolls a short loop before it can vectorise it, and then often leaves it scalar. */
#if defined(__GNUC__) && !defined(__clang__)
#define LB_VECTORISE _Pragma("GCC unroll 1")
#else
#define LB_VECTORISE
#endif

/* For a loop that is too short to gain from vectors. */
#if defined(__clang__)
#define LB_SCALAR _Pragma("clang loop vectorize(disable) unroll(disable)")
#else
#define LB_SCALAR LB_VECTORISE
#endif

/* A kernel that is written once is a different function in each instruction set, LB_ISA, whose
 * instructions LB_TARGET lets the compiler use. */
#define LB_JOIN(name, isa) name##_##isa
#define LB_JOINED(name, isa) LB_JOIN(name, isa)
#define LB_NAME(name) LB_JOINED(name, LB_ISA)
#define LB_KERNEL LB_TARGET LB_INLINE

#define LB_OVERREAD 64u /* bytes that a kernel may read past its arrays */
#define LB_AT(type, weights, offset) \
    ((const type *)(const void *)((const char *)(weights) + (offset)))

LB_INLINE uint32_t lb_min(uint32_t a, uint32_t b) { return a < b ? a : b; }

LB_INLINE uint32_t lb_groups(uint32_t count, uint32_t each) { return (count + each - 1) / each; }

LB_INLINE int32_t lb_quad(const void *bytes) {
    int32_t quad;
    memcpy(&quad, bytes, sizeof quad);
    return quad;
}

typedef struct {
    int32_t from, to;
} lb_span;

/* Of the positions first + i * apart for i < count, the i of those that are below `length`. */
LB_INLINE lb_span lb_inside(uint32_t length, int32_t first, uint32_t apart, uint32_t count) {
    const int32_t stride = (int32_t)apart, left = (int32_t)length - first;
    lb_span span;
    if (stride == 1) { /* the usual case, without its divisions */
        span.to = left <= 0 ? 0 : (int32_t)lb_min(count, (uint32_t)left);
        span.from = first >= 0 ? 0 : (int32_t)lb_min((uint32_t)-first, (uint32_t)span.to);
        return span;
    }
    span.to = left <= 0 ? 0 : (int32_t)lb_min(count, (uint32_t)((left + stride - 1) / stride));
    span.from = first >= 0 ? 0 : (stride - 1 - first) / stride;
    if (span.from > span.to) span.from = span.to;
    return span;
}

#endif
