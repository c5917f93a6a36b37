/* What ends an integer layer, in vectors: its shift, its output's zero and its clamp. */

typedef struct {
    lbi_ints shift, zero, low, high;
    int8_t low_byte, high_byte;
} LB_NAME(lb_ending);

LB_KERNEL LB_NAME(lb_ending) LB_NAME(lb_ending_of)(const lb_int_layer *l) {
    return (LB_NAME(lb_ending)){lbi_all((int32_t)l->shift), lbi_all(l->out_zero), lbi_all(l->low),
                                lbi_all(l->high), (int8_t)l->low, (int8_t)l->high};
}

LB_KERNEL lbi_ints LB_NAME(lb_held)(const LB_NAME(lb_ending) *ending, lbi_ints y) {
    return lbi_min(lbi_max(y, ending->low), ending->high);
}

/* These two are of a convolution's sums, as in lb_put_sum. */
LB_KERNEL lbi_ints LB_NAME(lb_unclamped)(const LB_NAME(lb_ending) *ending, lbi_ints sums,
                                         lbi_ints scales) {
    return lbi_scaled(lbi_left(sums, ending->shift), scales, ending->zero);
}

LB_KERNEL lbi_ints LB_NAME(lb_requantised)(const LB_NAME(lb_ending) *ending, lbi_ints sums,
                                           lbi_ints scales) {
    return LB_NAME(lb_held)(ending, LB_NAME(lb_unclamped)(ending, sums, scales));
}

/* Stores a vector of rows, from `row` on, at four positions. As bytes, they share one clamp. */
LB_KERNEL void LB_NAME(lb_finish_four)(const LB_NAME(lb_ending) *ending, const lbi_ints *sums,
                                       lbi_ints scales, int8_t *const *outputs, size_t row) {
    lbi_ints four[4];
    int8_t bytes[4 * LB_LANES] LB_ALIGNED;
    LB_UNROLL for (size_t i = 0; i < 4; i++)
        four[i] = LB_NAME(lb_unclamped)(ending, sums[i], scales);
    lbi_put_four(bytes, four, ending->low_byte, ending->high_byte);
    LB_UNROLL for (size_t i = 0; i < 4; i++)
        memcpy(outputs[i] + row, bytes + i * LB_LANES, LB_LANES);
}

/* Of the sums of LB_INT_ADD and LB_INT_AFFINE. */
LB_KERNEL lbi_ints LB_NAME(lb_shifted)(const LB_NAME(lb_ending) *ending, lbi_ints sums) {
    return LB_NAME(lb_held)(ending, lbi_right(sums, ending->shift));
}
