/* The layers that have no matrix, for the DSP extension. Narrow bounds are left to plain C. */

LB_APART void lb_micro_add(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t *const by = LB_AT(uint32_t, job->file, l->values);
    const uint32_t a = by[0], b = by[1], offset = by[2], shift = l->shift;
    const int8_t *x = job->input, *r = job->residual, *const end = x + l->length * l->channels;
    int8_t *y = job->output;
    if (!lb_saturates(l)) {
        lb_plain_add(job);
        return;
    }
    while (x != end)
        *y++ = lb_saturated((int32_t)((uint32_t)*x++ * a + (uint32_t)*r++ * b + offset) >> shift);
}

LB_APART void lb_micro_affine(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t shift = l->shift;
    if (!lb_saturates(l)) {
        lb_plain_affine(job);
        return;
    }
    for (uint32_t t = 0; t < l->length; t++) {
        const int8_t *x = job->input + t * l->pitch, *const end = x + l->channels;
        const int16_t *scale = LB_AT(int16_t, job->file, l->scales);
        const uint32_t *bias = LB_AT(uint32_t, job->file, l->bias);
        int8_t *y = job->output + t * l->out_pitch;
        do *y++ = lb_saturated((int32_t)((uint32_t)(*x++ * *scale++) + *bias++) >> shift);
        while (x != end);
    }
}

/* Four channels at once. */
LB_APART void lb_micro_max_pool(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t channels = l->channels, length = l->length, taps = l->taps;
    const uint32_t dilation = l->dilation;
    if (!lb_saturates(l) || channels % 4) {
        lb_plain_max_pool(job);
        return;
    }
    for (uint32_t t = 0; t < l->out_length; t++) {
        const uint32_t first = lb_position(l, t, 0);
        const int8_t *x = job->input;
        int8_t *y = job->output + t * channels;
        for (const int8_t *end = y + channels; y != end; y += 4, x += 4) {
            uint32_t most = 0x80808080u;
            for (uint32_t left = taps, at = first; left; left--, at += dilation)
                if (at < length) most = lb_larger_bytes(most, lb_word_at(x + at * channels));
            __builtin_memcpy(y, &most, sizeof most);
        }
    }
}

/* Four channels at once. */
LB_APART void lb_micro_depthwise(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t channels = l->channels, length = l->length, dilation = l->dilation;
    const uint32_t padding = (uint8_t)l->zero * 0x01010101u;
    if (!lb_saturates(l) || l->shift || channels % 4 || l->values == LB_NONE) {
        lb_plain_depthwise(job);
        return;
    }
    for (uint32_t t = 0; t < l->out_length; t++)
        for (uint32_t first = 0; first < channels; first += 4) {
            const uint32_t *bias = LB_AT(uint32_t, job->file, l->bias) + first;
            const int32_t *scales = LB_AT(int32_t, job->file, l->scales) + first;
            const int8_t *w = LB_AT(int8_t, job->file, l->values) + first, *x = job->input + first;
            uint32_t a = bias[0], b = bias[1], c = bias[2], d = bias[3], at = lb_position(l, t, 0);
            int8_t *y = job->output + t * channels + first;
            for (uint32_t left = l->taps; left; left--, at += dilation, w += channels) {
                const uint32_t inputs = at < length ? lb_word_at(x + at * channels) : padding;
                const uint32_t weights = lb_word_at(w);
                uint32_t pair = lb_even_bytes(inputs), by = lb_even_bytes(weights);
                LB_SMLA(bb, a, pair, by); LB_SMLA(tt, c, pair, by);
                pair = lb_odd_bytes(inputs), by = lb_odd_bytes(weights);
                LB_SMLA(bb, b, pair, by); LB_SMLA(tt, d, pair, by);
            }
            y[0] = lb_saturated(lb_scaled_plus(a, scales[0], l->out_zero));
            y[1] = lb_saturated(lb_scaled_plus(b, scales[1], l->out_zero));
            y[2] = lb_saturated(lb_scaled_plus(c, scales[2], l->out_zero));
            y[3] = lb_saturated(lb_scaled_plus(d, scales[3], l->out_zero));
        }
}
