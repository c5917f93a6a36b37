/* The int8 kernel that looks its inputs up in registers.
 *
 * The stage is (positions, channels) bytes, so the inputs of one output lie side by side. They are
 * cut into tables of 128, which fit two AVX-512 registers. A step holds the next four weights of
 * each of 16 rows, and each weight's place in the table; rows that have run out are not stored.
 * VBMI then fetches all 64 inputs in one instruction, where the other sparse kernels need a load
 * for each. The plain version keeps such a bundle right, though slow, on other CPUs. */

#include "geometry.h"

typedef struct {
    uint32_t slices;
    const uint8_t *steps; /* [slices][LB_BLOCK], how many each row takes part in */
    const uint8_t *index; /* [slices][steps][rows taking part][4] */
    const int8_t *values; /* as index */
    const uint8_t *table; /* of the first output */
    size_t apart;         /* bytes from one output's table to the next one's */
    char *sums;           /* uint32 [slices][LB_LOOKUP_TILE][LB_BLOCK], from the first output */
} lb_table;

/* Adds one table's products to the sums of `count` outputs. Returns how many values it passed. */
typedef size_t lb_lookup_kernel(uint32_t count, const lb_table *work);

static size_t lb_lookup_kernel_portable(uint32_t count, const lb_table *work) {
    size_t at = 0;
    for (size_t slice = 0; slice < work->slices; slice++) {
        const uint8_t *steps = work->steps + slice * LB_BLOCK;
        uint32_t sums[LB_LOOKUP_TILE][LB_BLOCK], most = 0;
        memcpy(sums, work->sums + slice * LB_SUMS_BYTES, count * sizeof sums[0]);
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
        memcpy(work->sums + slice * LB_SUMS_BYTES, sums, count * sizeof sums[0]);
    }
    return at;
}

#ifdef LB_X86
#define LB_VBMI __attribute__((target("popcnt,avx512f,avx512bw,avx512vnni,avx512vbmi")))

/* One bit for each byte. */
LB_VBMI LB_INLINE unsigned lb_not_zero(__m128i bytes) {
    return 0xFFFFu ^ (unsigned)_mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_setzero_si128()));
}

/* Four bytes to each of `rows`, and zeros to the others. */
LB_VBMI LB_INLINE __m512i lb_spread(unsigned rows, const void *packed) {
    return _mm512_maskz_expand_epi32((__mmask16)rows, _mm512_loadu_si512(packed));
}

LB_VBMI LB_INLINE size_t lb_look_up_and_add(uint32_t count, lb_table work) {
    __m512i low[LB_LOOKUP_TILE], high[LB_LOOKUP_TILE], sum[LB_LOOKUP_TILE];
    size_t at = 0;
    LB_UNROLL for (uint32_t t = 0; t < count; t++) {
        low[t] = _mm512_loadu_si512(work.table + t * work.apart);
        high[t] = _mm512_loadu_si512(work.table + t * work.apart + 64);
    }
    for (size_t slice = 0; slice < work.slices; slice++, work.sums += LB_SUMS_BYTES) {
        __m128i left;
        unsigned rows;
        memcpy(&left, work.steps + slice * LB_BLOCK, sizeof left);
        LB_UNROLL for (uint32_t t = 0; t < count; t++)
            sum[t] = _mm512_loadu_si512(work.sums + 64 * t);
        while ((rows = lb_not_zero(left))) {
            const __m512i index = lb_spread(rows, work.index + at);
            const __m512i weights = lb_spread(rows, work.values + at);
            LB_UNROLL for (uint32_t t = 0; t < count; t++)
                LB_DPBUSD(sum[t], _mm512_permutex2var_epi8(low[t], index, high[t]), weights);
            at += 4 * (size_t)_mm_popcnt_u32(rows);
            left = _mm_subs_epu8(left, _mm_set1_epi8(1));
        }
        LB_UNROLL for (uint32_t t = 0; t < count; t++)
            _mm512_storeu_si512(work.sums + 64 * t, sum[t]);
    }
    return at;
}

LB_VBMI static size_t lb_lookup_kernel_vbmi(uint32_t count, const lb_table *work) {
    switch (count) {
    case 1: return lb_look_up_and_add(1, *work);
    case 2: return lb_look_up_and_add(2, *work);
    case 3: return lb_look_up_and_add(3, *work);
    case 4: return lb_look_up_and_add(4, *work);
    case 5: return lb_look_up_and_add(5, *work);
    case 6: return lb_look_up_and_add(6, *work);
    case 7: return lb_look_up_and_add(7, *work);
    default: return lb_look_up_and_add(8, *work);
    }
}
#endif
