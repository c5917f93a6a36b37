/* All that follows a layer's op: its affine, clamps, residual and function. */

#ifndef LB_FINISH
#define LB_FINISH(x, at)                                                                 \
    (x = lbv_clamp(lbv_add(lbv_mul(lbv_load(from + (at)), scale), shift), low, high),    \
     residual ? lbv_clamp(lbv_add(x, lbv_load(residual + (at))), sum_low, sum_high) : x)
#endif

/* from (channels, length) -> to, which may be the same; length >= LB_WIDTH; `affine` may be NULL.
 * It multiplies and adds in two steps, so that every instruction set rounds alike. */
LB_KERNEL void LB_NAME(lb_finish_lines)(const lb_layer *l, size_t channels, size_t length,
                                        const float *affine, const float *residual,
                                        const float *from, float *to) {
    const lbv_floats low = lbv_all(l->low), high = lbv_all(l->high);
    const lbv_floats sum_low = lbv_all(l->sum_low), sum_high = lbv_all(l->sum_high);
    for (size_t c = 0; c < channels; c++) {
        const lbv_floats scale = lbv_all(affine ? affine[c] : 1);
        const lbv_floats shift = lbv_all(affine ? affine[channels + c] : 0);
        const size_t end = (c + 1) * length - LB_WIDTH;
        lbv_floats x;
        const lbv_floats last = LB_FINISH(x, end); /* first, since it may overlap the others */
        for (size_t i = c * length; i < end; i += LB_WIDTH) lbv_store(to + i, LB_FINISH(x, i));
        lbv_store(to + end, last);
    }
}

/* x (channels, length), in place */
LB_KERNEL void LB_NAME(lb_affine)(size_t length, size_t channels, const float *restrict scale,
                                  const float *restrict shift, float *restrict x) {
    for (size_t c = 0; c < channels; c++)
        for (size_t t = 0; t < length; t++)
            x[c * length + t] = x[c * length + t] * scale[c] + shift[c];
}

/* from (out_channels, out_length) -> to, which may be the same */
LB_TARGET LB_APART void LB_NAME(lb_finish)(const lb_layer *l, const void *weights,
                                           const float *residual, const float *from, float *to) {
    const size_t size = (size_t)l->out_channels * l->out_length;
    const float *affine = l->affine == LB_NONE ? NULL : LB_AT(float, weights, l->affine);
    size_t channels = l->out_channels, length = l->out_length;
    if (affine && length < LB_WIDTH) {
        if (from != to) memcpy(to, from, size * sizeof(float));
        switch (LB_PLAIN ? 0 : length) {
        case 1: LB_NAME(lb_affine)(1, channels, affine, affine + channels, to); break;
        case 2: LB_NAME(lb_affine)(2, channels, affine, affine + channels, to); break;
        case 4: LB_NAME(lb_affine)(4, channels, affine, affine + channels, to); break;
        case 8: LB_NAME(lb_affine)(8, channels, affine, affine + channels, to); break;
        default: LB_NAME(lb_affine)(length, channels, affine, affine + channels, to);
        }
        from = to, affine = NULL;
    }
    if (!affine) channels = 1, length = size;
    if (size < LB_WIDTH)
        for (size_t i = 0; i < size; i++) {
            const float x = LB_NAME(lb_clamp)(from[i], l->low, l->high);
            to[i] = residual ? LB_NAME(lb_clamp)(x + residual[i], l->sum_low, l->sum_high) : x;
        }
    else if (residual)
        LB_NAME(lb_finish_lines)(l, channels, length, affine, residual, from, to);
    else if (affine || from != to || l->low > -FLT_MAX || l->high < FLT_MAX)
        LB_NAME(lb_finish_lines)(l, channels, length, affine, NULL, from, to);
    if (l->function != LB_SAME) LB_NAME(lb_apply)(l, size, to);
}
