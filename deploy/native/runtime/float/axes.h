/* Ops along the middle axis of an input that is (channels, taps, inner).
 * LB_SUM, LB_MEAN and LB_LARGEST remove it. LB_TOP keeps its `span` largest values, in falling
 * order, and LB_GATHER those at the `span` places of `index` (uint32). */

LB_KERNEL lbv_floats LB_NAME(lb_fold)(int largest, lbv_floats a, lbv_floats b) {
    return largest ? lbv_max(a, b) : lbv_add(a, b);
}

/* x (count) -> one number */
LB_KERNEL float LB_NAME(lb_fold_line)(int largest, size_t count, const float *x) {
    float lanes[LB_WIDTH], result = largest ? -FLT_MAX : 0;
    size_t i = 0;
    if (count >= 2 * LB_WIDTH) {
        lbv_floats folded = lbv_all(result);
        for (; i + LB_WIDTH <= count; i += LB_WIDTH)
            folded = LB_NAME(lb_fold)(largest, lbv_load(x + i), folded);
        lbv_store(lanes, folded);
        LB_UNROLL for (size_t lane = 0; lane < LB_WIDTH; lane++)
            result = largest ? (lanes[lane] > result ? lanes[lane] : result) : lanes[lane] + result;
    }
    LB_SCALAR for (; i < count; i++)
        result = largest ? (x[i] > result ? x[i] : result) : x[i] + result;
    return result;
}

LB_TARGET LB_APART void LB_NAME(lb_reduce)(const lb_layer *l, const float *x, float *y) {
    const size_t count = l->taps, inner = l->out_length;
    const int largest = l->op == LB_LARGEST;
    const float share = l->op == LB_MEAN ? lb_share(count) : 1;
    for (size_t c = 0; c < l->channels; c++, x += l->length, y += inner) {
        if (inner == 1)
            *y = largest ? LB_NAME(lb_fold_line)(1, count, x)
                         : share * LB_NAME(lb_fold_line)(0, count, x);
        for (size_t i = 0; inner > 1 && i < inner; i += LB_WIDTH) {
            lbv_floats folded = lbv_all(largest ? -FLT_MAX : 0);
            for (size_t n = 0; n < count; n++)
                folded =
                    LB_NAME(lb_fold)(largest, lbv_take(x + n * inner + i, 1, inner - i), folded);
            lbv_put(y + i, 1, inner - i, lbv_mul(folded, lbv_all(share)));
        }
    }
}

#ifndef LB_CHOOSING
#define LB_CHOOSING
static void lb_top(const lb_layer *l, const float *x, float *y) {
    const size_t inner = l->length / l->taps, kept = l->span;
    for (size_t c = 0; c < l->channels; c++, x += l->length, y += l->out_length)
        for (size_t i = 0; i < inner; i++)
            for (size_t n = 0; n < l->taps; n++) { /* an insertion sort */
                const float next = x[n * inner + i];
                size_t at = n < kept ? n : kept;
                for (; at && y[(at - 1) * inner + i] < next; at--)
                    if (at < kept) y[at * inner + i] = y[(at - 1) * inner + i];
                if (at < kept) y[at * inner + i] = next;
            }
}

static void lb_gather(const lb_layer *l, const uint32_t *index, const float *x, float *y) {
    const size_t inner = l->length / l->taps, count = l->span;
    for (size_t c = 0; c < l->channels; c++, x += l->length, y += l->out_length)
        if (inner == 1)
            for (size_t n = 0; n < count; n++) y[n] = x[index[n]];
        else
            for (size_t n = 0; n < count; n++)
                memcpy(y + n * inner, x + index[n] * inner, 4 * inner);
}
#endif
