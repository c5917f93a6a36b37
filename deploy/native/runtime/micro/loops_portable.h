/* The inner loops of loops.h in plain C, on integers alone: for an M0+, an M3 or RV32. */

#define LB_MICRO_NAME "portable"
#define LB_PATCHES 1
typedef int8_t lb_staged;

#define LB_TIMES(a, b) ((uint32_t)((a) * (b)))

/* Two rows at once, so that an input is loaded once for both. An odd last row pairs with itself. */
LB_APART void lb_rows_by_patch(const lb_rows *rows, const int8_t *patch, uint32_t *sums) {
    for (uint32_t row = 0; row < rows->count; row += 2) {
        const uint32_t other = lb_min(row + 1, rows->count - 1);
        const int8_t *v = rows->values + row * rows->bytes, *w = rows->values + other * rows->bytes;
        uint32_t a = rows->bias[row], b = rows->bias[other];
        for (const int8_t *x = patch, *end = x + rows->bytes; x != end; x += 4, v += 4, w += 4) {
            a += LB_TIMES(x[0], v[0]), b += LB_TIMES(x[0], w[0]);
            a += LB_TIMES(x[1], v[1]), b += LB_TIMES(x[1], w[1]);
            a += LB_TIMES(x[2], v[2]), b += LB_TIMES(x[2], w[2]);
            a += LB_TIMES(x[3], v[3]), b += LB_TIMES(x[3], w[3]);
        }
        sums[row] = a, sums[other] = b;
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
            if (tile == 4)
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
