/* The int8 kernel that looks its inputs up in registers.
 *
 * The stage is (positions, channels) bytes, so the inputs of one output lie side by side. They are
 * cut into tables of 128, which fit two AVX-512 registers. A step holds the next four weights of
 * each of 16 rows, and each weight's place in the table; rows that have run out are not stored.
 * All 64 inputs are then fetched at once, where the other sparse kernels need a load for each.
 * The plain version keeps such a bundle right, though slow, on other CPUs. */

#include "vectors.h"

typedef struct {
    uint32_t slices;
    const uint8_t *steps; /* [slices][LB_BLOCK], how many each row takes part in */
    const uint8_t *index; /* [slices][steps][rows taking part][4] */
    const int8_t *values; /* as index */
    const uint8_t *table; /* of the first output */
    size_t apart;         /* bytes from one output's table to the next one's */
    char *sums;           /* uint32 [slices][outputs][LB_BLOCK], from the first output */
    size_t of_slice;      /* bytes of those */
} lb_table;

/* Adds one table's products to the sums of `count` outputs. Returns how many values it passed. */
typedef size_t lb_lookup_kernel(uint32_t count, const lb_table *work);

static size_t lb_lookup_kernel_portable(uint32_t count, const lb_table *work) {
    size_t at = 0;
    for (size_t slice = 0; slice < work->slices; slice++) {
        const uint8_t *steps = work->steps + slice * LB_BLOCK;
        uint32_t sums[LB_LOOKUP_TILE][LB_BLOCK], most = 0;
        memcpy(sums, work->sums + slice * work->of_slice, count * sizeof sums[0]);
        for (size_t row = 0; row < LB_BLOCK; row++) most = steps[row] > most ? steps[row] : most;
        for (uint32_t step = 0; step < most; step++)
            for (size_t row = 0; row < LB_BLOCK; row++) {
                if (step >= steps[row]) continue;
                for (size_t t = 0; t < count; t++) {
                    const uint8_t *table = work->table + t * work->apart;
                    int32_t four = 0;
                    LB_UNROLL for (size_t i = 0; i < 4; i++)
                        four += work->values[at + i] * table[work->index[at + i] % LB_TABLE];
                    sums[t][row] += (uint32_t)four;
                }
                at += 4;
            }
        memcpy(work->sums + slice * work->of_slice, sums, count * sizeof sums[0]);
    }
    return at;
}

#ifdef LB_X86
#define LB_ISA avx512
#define LB_TARGET LB_FOR("popcnt,avx512f,avx512bw,avx512vnni")

/* Four bytes to each of `rows`, and zeros to the others. */
LB_KERNEL __m512i lb_spread(unsigned rows, const void *packed) {
    __m512i x = _mm512_loadu_si512(packed);
    __builtin_prefetch((const char *)packed + 1024);
    LB_EXPAND(x, rows);
    return x;
}

/* The table's byte at each index. Without VBMI, fetch the words that hold the even and the odd
 * indices' bytes, and then pick from each word. */
LB_KERNEL __m512i lb_fetch_avx512(__m512i low, __m512i index, __m512i high) {
    const __m512i even = _mm512_permutex2var_epi16(low, _mm512_srli_epi16(index, 1), high);
    const __m512i odd = _mm512_permutex2var_epi16(low, _mm512_srli_epi16(index, 9), high);
    const __m512i word = _mm512_set4_epi32(0x0E0E0C0C, 0x0A0A0808, 0x06060404, 0x02020000);
    const __m512i pick = _mm512_or_si512(word, _mm512_and_si512(index, _mm512_set1_epi8(1)));
    return _mm512_mask_shuffle_epi8(_mm512_shuffle_epi8(even, pick), 0xAAAAAAAAAAAAAAAAu,
                                    odd, pick);
}

#include "kernels_lookup_x86.h"

#define LB_ISA vbmi
#define LB_TARGET LB_FOR("popcnt,avx512f,avx512bw,avx512vnni,avx512vbmi")

LB_KERNEL __m512i lb_fetch_vbmi(__m512i low, __m512i index, __m512i high) {
    return _mm512_permutex2var_epi8(low, index, high);
}

#include "kernels_lookup_x86.h"
#endif
