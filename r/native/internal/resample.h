/* LB_RESAMPLE interpolates along the middle axis: (channels, taps, inner) -> (channels, span, inner).
 * Each output is a weighted sum of `stride` inputs.
 *     index   uint32 [stride][span], their places on the axis
 *     values  float  [stride][span], their weights */

/* x[places[i]] in each lane. If `near`, x holds a whole vector, and all the places are in it. */
LB_KERNEL lbv_floats LB_NAME(lb_pick)(int near, const float *x, const uint32_t *places) {
    float lanes[LB_WIDTH];
#if LB_WIDTH == 16
    if (near) return _mm512_permutexvar_ps(_mm512_loadu_si512(places), lbv_load(x));
#elif LB_WIDTH == 8
    if (near) return _mm256_permutevar8x32_ps(lbv_load(x), _mm256_loadu_si256((const void *)places));
#endif
    (void)near;
    LB_UNROLL for (size_t i = 0; i < LB_WIDTH; i++) lanes[i] = x[places[i]];
    return lbv_load(lanes);
}

/* One point of a vector of outputs, in every channel. `inner` is 1, and taps >= LB_WIDTH. */
LB_KERNEL void LB_NAME(lb_resample_lines)(const lb_layer *l, int first, const uint32_t *index,
                                          const float *weights, const float *x, float *y) {
    const lbv_floats weight = lbv_load(weights);
    uint32_t places[LB_WIDTH], from = lb_min(index[0], l->taps - LB_WIDTH);
    int near = 1;
    for (size_t i = 0; i < LB_WIDTH; i++) near &= index[i] - from < LB_WIDTH;
    if (!near) from = 0;
    for (size_t i = 0; i < LB_WIDTH; i++) places[i] = index[i] - from;
    for (size_t c = 0; c < l->channels; c++) {
        const lbv_floats picked = LB_NAME(lb_pick)(near, x + c * l->length + from, places);
        float *to = y + c * l->out_length;
        lbv_store(to, lbv_fma(picked, weight, first ? lbv_all(0) : lbv_load(to)));
    }
}

LB_TARGET LB_APART void LB_NAME(lb_resample)(const lb_layer *l, const void *file, const float *x,
                                             float *y) {
    const uint32_t *index = LB_AT(uint32_t, file, l->index);
    const float *weights = LB_AT(float, file, l->values);
    const size_t inner = l->length / l->taps, span = l->span, all = l->stride * span;
    if (inner == 1 && span >= LB_WIDTH && l->taps >= LB_WIDTH) {
        for (size_t done = 0; done < span; done += LB_WIDTH) {
            const size_t n = done + LB_WIDTH > span ? span - LB_WIDTH : done;
            for (size_t at = n; at < all; at += span)
                LB_NAME(lb_resample_lines)(l, at == n, index + at, weights + at, x, y + n);
        }
        return;
    }
    for (size_t c = 0; c < l->channels; c++, x += l->length, y += l->out_length)
        for (size_t n = 0; n < span; n++) {
            size_t i = 0;
            for (; i + LB_WIDTH <= inner; i += LB_WIDTH) {
                lbv_floats sum = lbv_all(0);
                for (size_t at = n; at < all; at += span)
                    sum = lbv_fma(lbv_load(x + index[at] * inner + i), lbv_all(weights[at]), sum);
                lbv_store(y + n * inner + i, sum);
            }
            LB_SCALAR for (; i < inner; i++) {
                float sum = 0;
                for (size_t at = n; at < all; at += span)
                    sum += x[index[at] * inner + i] * weights[at];
                y[n * inner + i] = sum;
            }
        }
}
