/* LB_PRODUCT multiplies stacks of matrices that are both activations, as attention does. It is one
 * move (see lb_move) whose counts are (stack, rows, depth, columns):
 *     to[s][i][j] = the sum over k of a[s][i][k] * b[s][k][j]
 * The columns of `to` and of `b` lie side by side, and vectors run along them. */

/* `rows` by `across` vectors, of which the last has only `count` columns if it is the only one. */
LB_KERNEL void LB_NAME(lb_product_tile)(int rows, int across, size_t count, const lb_move *move,
                                        const float *a, const float *b, float *to) {
    const ptrdiff_t a_row = move->a.strides[1], to_row = move->to.strides[1];
    const ptrdiff_t a_step = move->a.strides[2], b_step = move->b.strides[2];
    const ptrdiff_t depth = move->counts[2];
    lbv_floats sums[8], line[2];
    LB_UNROLL for (int i = 0; i < rows * across; i++) sums[i] = lbv_all(0);
    for (ptrdiff_t k = 0; k < depth; k++) {
        LB_UNROLL for (int j = 0; j < across; j++)
            line[j] = lbv_take(b + k * b_step + j * (int)LB_WIDTH, 1, count);
        LB_UNROLL for (int i = 0; i < rows; i++) {
            const lbv_floats factor = lbv_all(a[i * a_row + k * a_step]);
            LB_UNROLL for (int j = 0; j < across; j++)
                sums[i * across + j] = lbv_fma(factor, line[j], sums[i * across + j]);
        }
    }
    LB_UNROLL for (int i = 0; i < rows * across; i++)
        lbv_put(to + i / across * to_row + i % across * (int)LB_WIDTH, 1, count, sums[i]);
}

/* All the rows of those columns. The last tile may overlap the one before it. */
LB_KERNEL void LB_NAME(lb_product_columns)(int rows, int across, size_t count, const lb_move *move,
                                           const float *a, const float *b, float *to) {
    const ptrdiff_t all = move->counts[1], each = all < rows ? 1 : rows;
    for (ptrdiff_t done = 0; done < all; done += each) {
        const ptrdiff_t i = done + each > all ? all - each : done;
        const float *own = a + i * move->a.strides[1];
        float *into = to + i * move->to.strides[1];
        if (each == 1) LB_NAME(lb_product_tile)(1, across, count, move, own, b, into);
        else LB_NAME(lb_product_tile)(rows, across, count, move, own, b, into);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_product)(const lb_model *m, const lb_layer *l, float *scratch) {
    lb_move move;
    size_t columns;
    lb_read_move(m, l, 0, &move);
    columns = (size_t)move.counts[3];
    for (ptrdiff_t s = 0; s < move.counts[0]; s++) {
        const float *a = lb_first_of(m, &move.a, scratch) + s * move.a.strides[0];
        const float *b = lb_first_of(m, &move.b, scratch) + s * move.b.strides[0];
        float *to = scratch + ((ptrdiff_t)move.to.place + move.to.start + s * move.to.strides[0]);
        size_t done = 0;
        if (columns < LB_WIDTH) {
            LB_NAME(lb_product_columns)(4, 1, columns, &move, a, b, to);
            continue;
        }
        for (; !LB_PLAIN && done + 2 * LB_WIDTH <= columns; done += 2 * LB_WIDTH)
            LB_NAME(lb_product_columns)(4, 2, LB_WIDTH, &move, a, b + done, to + done);
        for (; done < columns; done += LB_WIDTH) {
            const size_t j = done + LB_WIDTH > columns ? columns - LB_WIDTH : done;
            LB_NAME(lb_product_columns)(LB_PLAIN ? 4 : 8, 1, LB_WIDTH, &move, a, b + j, to + j);
        }
    }
}
