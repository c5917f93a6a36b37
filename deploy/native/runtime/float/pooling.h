/* Pooling over a sliding window. A mean counts padding as zeros. */

/* `count` >= LB_WIDTH outputs whose taps are all in x. The stride is 1 or 2. */
LB_KERNEL void LB_NAME(lb_pool_line)(const lb_layer *l, size_t count, const float *x, float *y) {
    const int largest = l->op == LB_MAX_POOL, halving = l->stride == 2;
    const size_t taps = l->taps, dilation = l->dilation;
    const lbv_floats share = lbv_all(largest ? 1 : lb_share(taps));
    for (size_t done = 0; done < count; done += LB_WIDTH) {
        const size_t t = done + LB_WIDTH > count ? count - LB_WIDTH : done;
        lbv_floats pooled = lbv_all(largest ? -FLT_MAX : 0);
        for (size_t at = t << halving, left = taps; left; left--, at += dilation) {
            const lbv_floats next = halving ? lbv_evens(x + at) : lbv_load(x + at);
            pooled = largest ? lbv_max(next, pooled) : lbv_add(next, pooled);
        }
        lbv_store(y + t, lbv_mul(pooled, share));
    }
}

/* Position `t` of every channel. */
LB_KERNEL void LB_NAME(lb_pool_edge)(const lb_layer *l, uint32_t t, const float *x, float *y) {
    const int32_t first = (int32_t)(t * l->stride) - (int32_t)l->padding;
    const int32_t apart = (int32_t)l->dilation;
    const lb_span taps = lb_inside(l->length, first, l->dilation, l->taps);
    const size_t channels = l->channels, length = l->length, out_length = l->out_length;
    const int largest = l->op == LB_MAX_POOL;
    const float share = largest ? 1 : lb_share(l->taps);
    for (size_t c = 0; c < channels; c++) {
        float pooled = largest ? -FLT_MAX : 0;
        LB_SCALAR for (int32_t tap = taps.from; tap < taps.to; tap++) {
            const float next = x[c * length + (size_t)(first + tap * apart)];
            pooled = largest ? (next > pooled ? next : pooled) : next + pooled;
        }
        y[c * out_length + t] = pooled * share;
    }
}

/* input (channels, length) -> output (channels, out_length) */
LB_TARGET LB_APART void LB_NAME(lb_pool)(const lb_layer *l, const float *input, float *output) {
    const int32_t first = -(int32_t)l->padding;
    const int32_t last = first + (int32_t)(lb_reach(l) + l->stride - 1);
    size_t from = (size_t)lb_inside(l->length, first, l->stride, l->out_length).from;
    size_t to = (size_t)lb_inside(l->length, last, l->stride, l->out_length).to;
    /* Where the length is kept, all channels are one line, and their edges are put right after. */
    const int joined = l->stride == 1 && l->length == l->out_length;
    const size_t lines = joined ? 1 : l->channels, end = to + (l->channels - lines) * l->length;
    if (l->stride <= 2 && from < to && from + LB_WIDTH <= end)
        for (size_t c = 0; c < lines; c++)
            LB_NAME(lb_pool_line)(l, end - from,
                                  input + (c * l->length + from * l->stride - l->padding),
                                  output + c * l->out_length + from);
    else
        from = to = 0;
    for (uint32_t t = 0; t < l->out_length; t++)
        if (t < from || t >= to) LB_NAME(lb_pool_edge)(l, t, input, output);
}
