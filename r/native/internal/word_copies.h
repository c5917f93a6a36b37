/* memcpy, memmove and memset for microcontrollers, whose C libraries often move a byte at a time.
 * In the file that includes this, they move words wherever the addresses allow. */
#ifndef LB_WORD_COPIES_H
#define LB_WORD_COPIES_H

#if defined(__GNUC__) && ((defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M') || \
                          (defined(__riscv) && __riscv_xlen == 32))

#include <stdint.h>
#include <string.h>

#ifdef __ARM_FEATURE_UNALIGNED
typedef uint32_t __attribute__((may_alias, aligned(1))) lb_copied_word;
#define LB_HOLD_WORDS(addresses) 1
#else
typedef uint32_t __attribute__((may_alias)) lb_copied_word;
#define LB_HOLD_WORDS(addresses) ((addresses) % 4 == 0)
#endif

/* Keeps the compiler from turning a loop back into a call of the C library. */
#define LB_KEEP_LOOP(pointer) __asm__("" : "+r"(pointer))

static inline void lb_copy_four_words(void *to, const void *from) {
    const lb_copied_word *source = (const lb_copied_word *)from;
    lb_copied_word *target = (lb_copied_word *)to;
    const uint32_t a = source[0], b = source[1], c = source[2], d = source[3];
    target[0] = a, target[1] = b, target[2] = c, target[3] = d;
}

__attribute__((noinline, unused)) static void lb_copy_up(void *start, const void *source,
                                                         size_t size) {
    char *to = (char *)start;
    const char *from = (const char *)source;
    if (LB_HOLD_WORDS((uintptr_t)to | (uintptr_t)from)) {
        for (; size >= 16; size -= 16, to += 16, from += 16) {
            lb_copy_four_words(to, from);
            LB_KEEP_LOOP(to);
        }
        for (; size >= 4; size -= 4, to += 4, from += 4) {
            *(lb_copied_word *)to = *(const lb_copied_word *)from;
            LB_KEEP_LOOP(to);
        }
    }
    for (; size; size--) {
        *to++ = *from++;
        LB_KEEP_LOOP(to);
    }
}

__attribute__((noinline, unused)) static void lb_copy_down(void *start, const void *source,
                                                           size_t size) {
    char *to = (char *)start + size;
    const char *from = (const char *)source + size;
    if (LB_HOLD_WORDS((uintptr_t)to | (uintptr_t)from)) {
        for (; size >= 4; size -= 4) {
            to -= 4, from -= 4;
            *(lb_copied_word *)to = *(const lb_copied_word *)from;
            LB_KEEP_LOOP(to);
        }
    }
    for (; size; size--) {
        *--to = *--from;
        LB_KEEP_LOOP(to);
    }
}

__attribute__((noinline, unused)) static void lb_fill_words(void *start, int byte, size_t size) {
    const uint32_t word = (uint8_t)byte * 0x01010101u;
    char *to = (char *)start;
    if (LB_HOLD_WORDS((uintptr_t)to)) {
        for (; size >= 4; size -= 4, to += 4) {
            *(lb_copied_word *)to = word;
            LB_KEEP_LOOP(to);
        }
    }
    for (; size; size--) {
        *to++ = (char)byte;
        LB_KEEP_LOOP(to);
    }
}

/* The compiler does best on a few bytes whose number it knows. */
__attribute__((always_inline)) static inline void *lb_memcpy(void *to, const void *from,
                                                             size_t size) {
    if (__builtin_constant_p(size) && size <= 16) return __builtin_memcpy(to, from, size);
    lb_copy_up(to, from, size);
    return to;
}

static inline void *lb_memmove(void *to, const void *from, size_t size) {
    if ((uintptr_t)to - (uintptr_t)from >= size) lb_copy_up(to, from, size);
    else lb_copy_down(to, from, size);
    return to;
}

static inline void *lb_memset(void *to, int byte, size_t size) {
    lb_fill_words(to, byte, size);
    return to;
}

#undef memcpy
#undef memmove
#undef memset
#define memcpy lb_memcpy
#define memmove lb_memmove
#define memset lb_memset

#endif
#endif
