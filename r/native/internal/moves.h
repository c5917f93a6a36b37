/* LB_MOVES writes its output by the `taps` moves in `values` (see lb_move). Strides make a move a
 * slice, a transpose or a broadcast, and several make a concatenation or a padding. */

LB_KERNEL void LB_NAME(lb_move_line)(const lb_move *move, const float *a, const float *b,
                                     float *to) {
    const ptrdiff_t count = move->counts[3], to_apart = move->to.strides[3];
    const ptrdiff_t a_apart = move->a.strides[3], b_apart = move->b.strides[3];
    if (move->function == LB_COPY) {
        const ptrdiff_t last = count - (ptrdiff_t)LB_WIDTH;
        if (to_apart == 1 && (a_apart == 1 || a_apart == 0) && last >= 0) {
            for (ptrdiff_t i = 0; i < last; i += LB_WIDTH)
                lbv_store(to + i, lbv_take(a + i * a_apart, a_apart, LB_WIDTH));
            lbv_store(to + last, lbv_take(a + last * a_apart, a_apart, LB_WIDTH));
        } else LB_SCALAR for (ptrdiff_t i = 0; i < count; i++) to[i * to_apart] = a[i * a_apart];
        return;
    }
    for (ptrdiff_t done = 0; done < count; done += LB_WIDTH) {
        const ptrdiff_t last = count - (ptrdiff_t)LB_WIDTH;
        const ptrdiff_t i = last > 0 && done > last ? last : done;
        const lbv_floats x = lbv_take(a + i * a_apart, a_apart, (size_t)(count - i));
        const lbv_floats y = lbv_take(b + i * b_apart, b_apart, (size_t)(count - i));
        lbv_floats z;
        switch (move->function) {
        case LB_ADD: z = lbv_add(x, y); break;
        case LB_SUBTRACT: z = lbv_sub(x, y); break;
        case LB_MULTIPLY: z = lbv_mul(x, y); break;
        case LB_DIVIDE: z = lbv_div(x, y); break;
        case LB_MAX: z = lbv_max(x, y); break;
        default: z = lbv_min(x, y);
        }
        lbv_put(to + i * to_apart, to_apart, (size_t)(count - i), z);
    }
}

#ifndef LB_LINE_OF
#define LB_LINE_OF(operand) \
    (i * (operand).strides[0] + j * (operand).strides[1] + k * (operand).strides[2])

LB_INLINE const float *lb_first_of(const lb_model *m, const lb_operand *x, const float *scratch) {
    const float *memory = x->place >= LB_IN_FILE ? LB_AT(float, m->file, 0) : scratch;
    return memory + ((ptrdiff_t)(x->place & ~LB_IN_FILE) + x->start);
}
#endif

LB_TARGET LB_APART void LB_NAME(lb_moves)(const lb_model *m, const lb_layer *l, float *scratch) {
    for (uint32_t index = 0; index < l->taps; index++) {
        const float *a, *b;
        float *to;
        lb_move read, move;
        lb_read_move(m, l, index, &read);
        move = read; /* a copy whose address stays here, and so can stay in registers */
        a = lb_first_of(m, &move.a, scratch), b = lb_first_of(m, &move.b, scratch);
        to = scratch + ((ptrdiff_t)move.to.place + move.to.start);
        for (ptrdiff_t i = 0; i < move.counts[0]; i++)
            for (ptrdiff_t j = 0; j < move.counts[1]; j++)
                for (ptrdiff_t k = 0; k < move.counts[2]; k++)
                    LB_NAME(lb_move_line)(&move, a + LB_LINE_OF(move.a), b + LB_LINE_OF(move.b),
                                          to + LB_LINE_OF(move.to));
    }
}
