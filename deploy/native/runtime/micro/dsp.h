/* Instructions of Arm's DSP extension. They are written out because GCC's intrinsics lack some,
 * and do not fold the rotation into SXTB16. A pair is two int16 in a word. */

typedef uint32_t __attribute__((may_alias)) lb_pair;

LB_INLINE uint32_t lb_word_at(const void *any_address) {
    uint32_t word;
    __builtin_memcpy(&word, any_address, sizeof word);
    return word;
}

/* Bytes 0 and 2 as a pair. */
LB_INLINE uint32_t lb_even_bytes(uint32_t word) {
    uint32_t pair;
    __asm__("sxtb16 %0, %1" : "=r"(pair) : "r"(word));
    return pair;
}

LB_INLINE uint32_t lb_odd_bytes(uint32_t word) {
    uint32_t pair;
    __asm__("sxtb16 %0, %1, ror #8" : "=r"(pair) : "r"(word));
    return pair;
}

/* sum += both products of two pairs; or the product of the halves named, b(ottom) or t(op). These
 * are volatile to keep their order, since another order runs out of registers. */
#define LB_SMLAD(sum, a, b) __asm__ volatile("smlad %0, %1, %2, %0" : "+r"(sum) : "r"(a), "r"(b))
#define LB_SMLA(halves, sum, a, b) \
    __asm__ volatile("smla" #halves " %0, %1, %2, %0" : "+r"(sum) : "r"(a), "r"(b))

/* lb_scaled(sum, scale) + zero */
LB_INLINE int32_t lb_scaled_plus(uint32_t sum, int32_t scale, int32_t zero) {
    int32_t y;
    __asm__("smmlar %0, %1, %2, %3" : "=r"(y) : "r"(sum), "r"(scale), "r"(zero));
    return y;
}

LB_INLINE int8_t lb_saturated(int32_t y) {
    __asm__("ssat %0, #8, %0" : "+r"(y));
    return (int8_t)y;
}

/* The larger of each two int8. */
LB_INLINE uint32_t lb_larger_bytes(uint32_t a, uint32_t b) {
    uint32_t larger;
    __asm__("ssub8 %0, %1, %2\nsel %0, %1, %2" : "=&r"(larger) : "r"(a), "r"(b) : "cc");
    return larger;
}

/* Hides a pointer from the optimiser, which would otherwise rewrite a loop with more registers. */
#define LB_AS_WRITTEN(pointer) __asm__ volatile("" : "+r"(pointer))
