/* The inner loops of loops.h in plain C, on integers alone: for an M0+, an M3 or RV32. */

#define LB_MICRO_NAME "portable"
#define LB_PATCHES 1
typedef int8_t lb_staged;

#define LB_TIMES(a, b) ((uint32_t)((a) * (b)))

/* sum[0] += x . v and sum[1] += x . w, over a multiple of 4 `bytes`. */
#if defined(__GNUC__) && defined(__thumb__) && !defined(__thumb2__)
/* An M0+ has eight registers, and loads a signed byte only by a register's offset. */
LB_APART void lb_two_dots(const int8_t *x, const int8_t *v, const int8_t *w, uint32_t bytes,
                          uint32_t sum[2]) {
    uint32_t a = sum[0], b = sum[1];
    do {
        LB_UNROLL for (int i = 0; i < 4; i++) {
            bytes--;
            __asm__ volatile("" : "+l"(bytes), "+l"(a), "+l"(b)); /* keeps the loop as it is */
            a += LB_TIMES(x[bytes], v[bytes]), b += LB_TIMES(x[bytes], w[bytes]);
        }
    } while (bytes);
    sum[0] = a, sum[1] = b;
}
#else
LB_INLINE void lb_two_dots(const int8_t *x, const int8_t *v, const int8_t *w, uint32_t bytes,
                           uint32_t sum[2]) {
    uint32_t a = sum[0], b = sum[1];
    for (const int8_t *end = x + bytes; x != end; x += 4, v += 4, w += 4)
        LB_UNROLL for (int i = 0; i < 4; i++) a += LB_TIMES(x[i], v[i]), b += LB_TIMES(x[i], w[i]);
    sum[0] = a, sum[1] = b;
}
#endif

/* Two rows at once, so that an input is loaded once for both. An odd last row pairs with itself. */
LB_APART void lb_rows_by_patch(const lb_rows *rows, const int8_t *patch, uint32_t *sums) {
    for (uint32_t row = 0; row < rows->count; row += 2) {
        const uint32_t other = lb_min(row + 1, rows->count - 1);
        const int8_t *v = rows->values + row * rows->bytes, *w = rows->values + other * rows->bytes;
        uint32_t sum[2] = {rows->bias[row], rows->bias[other]};
        lb_two_dots(patch, v, w, rows->bytes, sum);
        sums[row] = sum[0], sums[other] = sum[1];
    }
}

LB_INLINE void lb_sparse_tile(const lb_sparse_rows *rows, const lb_staged *staged, const int tile,
                              uint32_t *sums) {
    const uint16_t *index = rows->index;
    const int8_t *values = rows->values;
    const uint32_t count = rows->count;
    for (uint32_t row = 0; row < count; row++) {
        uint32_t a = rows->bias[row], b = a, c = a, d = a;
        for (const int8_t *end = values + rows->steps[row]; values != end;) {
            const lb_staged *x = staged + *index++;
            const int32_t weight = *values++;
            a += LB_TIMES(x[0], weight);
            if (tile == 1) continue;
            b += LB_TIMES(x[1], weight), c += LB_TIMES(x[2], weight), d += LB_TIMES(x[3], weight);
        }
        sums[row] = a;
        if (tile == 4) sums[count + row] = b, sums[2 * count + row] = c, sums[3 * count + row] = d;
    }
}

LB_APART uint32_t lb_sparse_rows_by(const lb_sparse_rows *rows, const lb_staged *staged,
                                    uint32_t most, uint32_t *sums) {
    if (most >= 4) lb_sparse_tile(rows, staged, 4, sums);
    else lb_sparse_tile(rows, staged, 1, sums);
    return most >= 4 ? 4 : 1;
}

LB_INLINE void lb_fill_stage(lb_staged *stage, int32_t value, uint32_t count) {
    memset(stage, value, count);
}

LB_INLINE void lb_stage_column(const int8_t *from, uint32_t count, lb_staged *to, uint32_t apart) {
    for (uint32_t c = 0; c < count; c++) to[c * apart] = from[c];
}

LB_INLINE void lb_put_sums(const lb_job *job, uint32_t t, uint32_t count, const uint32_t *sums) {
    lb_put_sums_singly(job, t, count, sums);
}

#define lb_micro_add lb_plain_add
#define lb_micro_affine lb_plain_affine
#define lb_micro_max_pool lb_plain_max_pool
#define lb_micro_depthwise lb_plain_depthwise
