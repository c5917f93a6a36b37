/* The vector operations that integer kernels are written in. Each integer_*.h defines them for an
 * instruction set, with LB_LANES, the 32-bit numbers in a vector. */
#ifndef LB_INTEGER_VECTORS_H
#define LB_INTEGER_VECTORS_H

#include "../common.h"

#define lbi_ints LB_NAME(lbi_ints)
#define lbi_all LB_NAME(lbi_all)
#define lbi_load LB_NAME(lbi_load)
#define lbi_store LB_NAME(lbi_store)
#define lbi_shorts LB_NAME(lbi_shorts)       /* loads int16 */
#define lbi_bytes LB_NAME(lbi_bytes)         /* loads int8 */
#define lbi_put_bytes LB_NAME(lbi_put_bytes) /* stores the first `count` lanes, which fit int8 */
#define lbi_put_four LB_NAME(lbi_put_four)   /* clamps four vectors, and stores them as int8 */
#define lbi_and LB_NAME(lbi_and)
#define lbi_add LB_NAME(lbi_add)
#define lbi_mul LB_NAME(lbi_mul)
#define lbi_left LB_NAME(lbi_left)
#define lbi_right LB_NAME(lbi_right)
#define lbi_max LB_NAME(lbi_max)
#define lbi_min LB_NAME(lbi_min)
#define lbi_scaled LB_NAME(lbi_scaled)       /* lb_scaled, plus a number that is in every lane */
#define lbi_quantised LB_NAME(lbi_quantised) /* lb_quantised */

/* The stage holds bytes as the set's products want them: x86's are unsigned, and Arm's signed.
 * These write 4 * LB_LANES of them, from int8. */
#define lbi_stage LB_NAME(lbi_stage)
#define lbi_stage_all LB_NAME(lbi_stage_all)

/* A lane holds a quad, four bytes, and its sum is that of the quad's four products. */
#define lbi_quads LB_NAME(lbi_quads)
#define lbi_sums LB_NAME(lbi_sums)
#define lbi_input LB_NAME(lbi_input)     /* one staged quad, in every lane */
#define lbi_weights LB_NAME(lbi_weights) /* LB_LANES quads; it may read the byte before them */
#define lbi_no_sums LB_NAME(lbi_no_sums)
#define lbi_dot LB_NAME(lbi_dot)
/* Sums are of x + 128. Where the stage is signed, this adds up the weights, to make that good. */
#define lbi_owed LB_NAME(lbi_owed)
#define lbi_total LB_NAME(lbi_total)

/* Picks each byte of LB_LANES quads out of a window of 64 staged ones. */
#define lbi_places LB_NAME(lbi_places)
#define lbi_load_places LB_NAME(lbi_load_places)
#define lbi_pick LB_NAME(lbi_pick)

/* For weights that are safe: no pair's products overflow 16 bits. */
#define lbi_safe LB_NAME(lbi_safe)
#define lbi_safe_weights LB_NAME(lbi_safe_weights) /* one quad, in every lane */
#define lbi_safe_load LB_NAME(lbi_safe_load)
#define lbi_safe_dot LB_NAME(lbi_safe_dot)
#define lbi_safe_owed LB_NAME(lbi_safe_owed)
/* Only where LB_SATURATES says that lbi_safe_dot is the quicker: see saturation.h. It gives a bit
 * for each of LB_LANES staged quads, if the two bytes of either of its pairs sum to over 256. */
#define lbi_large_quads LB_NAME(lbi_large_quads)
#define lbi_nibbles LB_NAME(lbi_nibbles)         /* the low or the high four bits of each byte */
#define lbi_pick_narrow LB_NAME(lbi_pick_narrow) /* out of a window of 16 */
#define lbi_mirror LB_NAME(lbi_mirror)           /* copies 4 * LB_LANES bytes, inverted */
/* Makes 1, 2 or 4 vectors of quads out of four lines, in an order that lbi_put_line undoes. */
#define lbi_interleave LB_NAME(lbi_interleave)
#define lbi_put_line LB_NAME(lbi_put_line) /* it also clamps them */

/* 16 bytes, for transposing and pooling. */
#define lbi_sixteen LB_NAME(lbi_sixteen)
#define lbi_load_sixteen LB_NAME(lbi_load_sixteen)
#define lbi_staged_sixteen LB_NAME(lbi_staged_sixteen) /* loads them as lbi_stage writes them */
#define lbi_store_sixteen LB_NAME(lbi_store_sixteen)
#define lbi_larger LB_NAME(lbi_larger) /* of int8 */
#define lbi_zip LB_NAME(lbi_zip) /* the bytes of two low halves in turn, or of two high ones */

LB_INLINE void lb_put_low_bytes(uint8_t *to, size_t count, uint64_t bytes) {
    LB_SCALAR for (; count; count--, bytes >>= 8) *to++ = (uint8_t)bytes;
}

#endif
