/* Softmax and layer norm, along the middle axis of an input that is (channels, taps, inner).
 * LB_NORMALISE gives a mean of 0 and a variance of 1. Its `values` is float {epsilon}, and its
 * `rows` float gain[taps], bias[taps], or LB_NONE. Vectors run along `inner`, unless that is 1. */

/* Of numbers above 0: as lb_sqrt. */
LB_KERNEL lbv_floats LB_NAME(lb_roots)(lbv_floats x) {
    float lanes[LB_WIDTH];
    lbv_floats root;
    lbv_store(lanes, x);
    LB_VECTORISE for (size_t i = 0; i < LB_WIDTH; i++)
        lanes[i] = lb_from_bits(((uint32_t)lb_quad(lanes + i) >> 1) + 0x1FC00000u);
    root = lbv_load(lanes);
    for (int i = 0; i < 3; i++) root = lbv_mul(lbv_all(0.5f), lbv_add(root, lbv_div(x, root)));
    return root;
}

/* x (taps, inner) -> y, for the first `count` of the columns, or a vector of them. */
LB_KERNEL void LB_NAME(lb_softmax_columns)(size_t count, size_t taps, size_t inner, const float *x,
                                           float *y) {
    lbv_floats most = lbv_all(-FLT_MAX), sum = lbv_all(0);
    for (size_t n = 0; n < taps; n++) most = lbv_max(lbv_take(x + n * inner, 1, count), most);
    for (size_t n = 0; n < taps; n++) {
        const lbv_floats power = LB_NAME(lb_exp)(lbv_sub(lbv_take(x + n * inner, 1, count), most));
        sum = lbv_add(sum, power);
        lbv_put(y + n * inner, 1, count, power);
    }
    sum = lbv_div(lbv_all(1), sum);
    for (size_t n = 0; n < taps; n++)
        lbv_put(y + n * inner, 1, count, lbv_mul(lbv_take(y + n * inner, 1, count), sum));
}

LB_KERNEL void LB_NAME(lb_softmax_line)(size_t taps, const float *x, float *y) {
    const lbv_floats most = lbv_all(LB_NAME(lb_fold_line)(1, taps, x));
    float share;
    for (size_t n = 0; n < taps; n += LB_WIDTH)
        lbv_put(y + n, 1, taps - n, LB_NAME(lb_exp)(lbv_sub(lbv_take(x + n, 1, taps - n), most)));
    share = 1 / LB_NAME(lb_fold_line)(0, taps, y);
    for (size_t n = 0; n < taps; n += LB_WIDTH)
        lbv_put(y + n, 1, taps - n, lbv_mul(lbv_take(y + n, 1, taps - n), lbv_all(share)));
}

LB_KERNEL void LB_NAME(lb_normalise_columns)(size_t count, size_t taps, size_t inner, float epsilon,
                                             const float *gain, const float *x, float *y) {
    const lbv_floats share = lbv_all(1 / (float)taps);
    lbv_floats mean = lbv_all(0), squares = lbv_all(0), scale;
    for (size_t n = 0; n < taps; n++) mean = lbv_add(mean, lbv_take(x + n * inner, 1, count));
    mean = lbv_mul(mean, share);
    for (size_t n = 0; n < taps; n++) {
        const lbv_floats apart = lbv_sub(lbv_take(x + n * inner, 1, count), mean);
        squares = lbv_fma(apart, apart, squares);
    }
    scale = lbv_div(lbv_all(1), LB_NAME(lb_roots)(lbv_fma(squares, share, lbv_all(epsilon))));
    for (size_t n = 0; n < taps; n++) {
        const lbv_floats z = lbv_mul(lbv_sub(lbv_take(x + n * inner, 1, count), mean), scale);
        lbv_put(y + n * inner, 1, count,
                gain ? lbv_fma(z, lbv_all(gain[n]), lbv_all(gain[taps + n])) : z);
    }
}

LB_KERNEL void LB_NAME(lb_normalise_line)(size_t taps, float epsilon, const float *gain,
                                          const float *x, float *y) {
    const lbv_floats mean = lbv_all(LB_NAME(lb_fold_line)(0, taps, x) / (float)taps);
    lbv_floats scale;
    for (size_t n = 0; n < taps; n += LB_WIDTH) {
        const lbv_floats apart = lbv_sub(lbv_take(x + n, 1, taps - n), mean);
        lbv_put(y + n, 1, taps - n, lbv_mul(apart, apart));
    }
    scale = lbv_all(1 / lb_sqrt(LB_NAME(lb_fold_line)(0, taps, y) / (float)taps + epsilon));
    for (size_t n = 0; n < taps; n += LB_WIDTH) {
        const size_t left = taps - n;
        lbv_floats z = lbv_mul(lbv_sub(lbv_take(x + n, 1, left), mean), scale);
        if (gain) z = lbv_fma(z, lbv_take(gain + n, 1, left), lbv_take(gain + taps + n, 1, left));
        lbv_put(y + n, 1, left, z);
    }
}

LB_KERNEL void LB_NAME(lb_normalise_part)(size_t count, const lb_layer *l, const void *weights,
                                          size_t inner, const float *x, float *y) {
    if (l->op == LB_SOFTMAX) {
        if (count == 1) LB_NAME(lb_softmax_line)(l->taps, x, y);
        else LB_NAME(lb_softmax_columns)(count, l->taps, inner, x, y);
    } else {
        const float *gain = l->rows == LB_NONE ? NULL : LB_AT(float, weights, l->rows);
        const float epsilon = *LB_AT(float, weights, l->values);
        if (count == 1) LB_NAME(lb_normalise_line)(l->taps, epsilon, gain, x, y);
        else LB_NAME(lb_normalise_columns)(count, l->taps, inner, epsilon, gain, x, y);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_normalise)(const lb_layer *l, const void *weights,
                                              const float *x, float *y) {
    const size_t inner = l->length / l->taps;
    for (size_t c = 0; c < l->channels; c++, x += l->length, y += l->length)
        if (inner < LB_WIDTH) LB_NAME(lb_normalise_part)(inner, l, weights, inner, x, y);
        else
            for (size_t done = 0; done < inner; done += LB_WIDTH) {
                const size_t i = done + LB_WIDTH > inner ? inner - LB_WIDTH : done;
                LB_NAME(lb_normalise_part)(LB_WIDTH, l, weights, inner, x + i, y + i);
            }
}
