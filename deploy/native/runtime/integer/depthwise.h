/* The integer layers that slide along each channel by itself, for one instruction set and beat. */

LB_KERNEL void LB_NAME(lb_max_of_sixteen)(size_t taps, size_t apart, const int8_t *x, int8_t *y) {
    lbi_sixteen most = lbi_load_sixteen(x);
    LB_SCALAR for (size_t tap = 1; tap < taps; tap++)
        most = lbi_larger(most, lbi_load_sixteen(x + tap * apart));
    lbi_store_sixteen(y, most);
}

/* `count` outputs whose taps are all in x. channels >= 16. */
LB_KERNEL void LB_NAME(lb_max_of_bytes)(size_t taps, const lb_int_layer *l, size_t count,
                                        const int8_t *x, int8_t *y) {
    const size_t channels = l->channels, apart = l->dilation * channels, step = l->stride * channels;
    const size_t last = channels - 16; /* which may overlap the sixteen before it */
    if (16 * count < channels) { /* the inner loop is the longer one */
        for (size_t t = 0; t < count; t++)
            LB_SCALAR for (size_t c = 0; c < last; c += 16)
                LB_NAME(lb_max_of_sixteen)(taps, apart, x + t * step + c, y + t * channels + c);
    } else {
        for (size_t c = 0; c < last; c += 16)
            LB_SCALAR for (size_t t = 0; t < count; t++)
                LB_NAME(lb_max_of_sixteen)(taps, apart, x + t * step + c, y + t * channels + c);
    }
    LB_SCALAR for (size_t t = 0; t < count; t++)
        LB_NAME(lb_max_of_sixteen)(taps, apart, x + t * step + last, y + t * channels + last);
}

LB_TARGET LB_APART void LB_NAME(lb_int_max_pool)(const lb_job *job) {
    const lb_int_layer l = *job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(&l);
    const size_t channels = l.channels;
    const int8_t *x = job->input;
    int8_t *y = job->output;
    const int as_bytes = channels >= 16 && l.low == -128 && l.high == 127;
    for (uint32_t t = 0; t < l.out_length; t++, y += channels) {
        const size_t first = lb_position(&l, t, 0);
        if (as_bytes && first < l.length && lb_position(&l, t, l.taps - 1) < l.length) {
            const size_t room = l.length - 1 - lb_position(&l, t, l.taps - 1);
            const uint32_t count = lb_min(l.out_length - t, (uint32_t)room / l.stride + 1);
            if (l.taps == 2) LB_NAME(lb_max_of_bytes)(2, &l, count, x + first * channels, y);
            else LB_NAME(lb_max_of_bytes)(l.taps, &l, count, x + first * channels, y);
            t += count - 1, y += (count - 1) * channels;
            continue;
        }
        for (size_t c = 0; c < channels; c += LB_LANES) {
            lbi_ints most = ending.low;
            LB_SCALAR for (uint32_t tap = 0; tap < l.taps; tap++) {
                const size_t at = lb_position(&l, t, tap);
                if (at < l.length) most = lbi_max(most, lbi_bytes(x + at * channels + c));
            }
            lbi_put_bytes(y + c, channels - c, lbi_min(most, ending.high));
        }
    }
}

/* Adds to the sums of `tile` outputs from `t` on, which meet no padding if they are `inside`. */
LB_KERNEL void LB_NAME(lb_depthwise_tile)(uint32_t tile, int inside, const lb_int_layer *l,
                                          uint32_t t, const int8_t *x, const int8_t *weights,
                                          lbi_ints *sums) {
    const size_t channels = l->channels;
    LB_SCALAR for (uint32_t tap = 0; tap < l->taps; tap++) {
        const lbi_ints weight = weights ? lbi_bytes(weights + tap * channels) : lbi_all(1);
        LB_UNROLL for (uint32_t i = 0; i < tile; i++) {
            const size_t at = lb_position(l, t + i, tap);
            const lbi_ints input =
                inside || at < l->length ? lbi_bytes(x + at * channels) : lbi_all(l->zero);
            sums[i] = lbi_add(sums[i], lbi_mul(input, weight));
        }
    }
}

LB_TARGET LB_APART void LB_NAME(lb_int_depthwise)(const lb_job *job) {
    const lb_int_layer l = *job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(&l);
    const size_t channels = l.channels;
    for (size_t c = 0; c < channels; c += LB_LANES) {
        const int8_t *weights = l.values == LB_NONE ? NULL : LB_AT(int8_t, job->file, l.values) + c;
        const lbi_ints bias = lbi_load(LB_AT(int32_t, job->file, l.bias) + c);
        const lbi_ints scales = lbi_load(LB_AT(int32_t, job->file, l.scales) + c);
        for (uint32_t t = 0, tile; t < l.out_length; t += tile) {
            const int inside = t + 4 <= l.out_length && lb_position(&l, t, 0) < l.length &&
                               lb_position(&l, t + 3, l.taps - 1) < l.length;
            lbi_ints sums[4] = {bias, bias, bias, bias};
            tile = inside ? 4 : 1;
            if (inside) LB_NAME(lb_depthwise_tile)(4, 1, &l, t, job->input + c, weights, sums);
            else LB_NAME(lb_depthwise_tile)(1, 0, &l, t, job->input + c, weights, sums);
            LB_SCALAR for (uint32_t i = 0; i < tile; i++) {
                uint32_t lanes[LB_LANES];
                if (!l.to_float) {
                    lbi_put_bytes(job->output + (t + i) * channels + c, channels - c,
                                  LB_NAME(lb_requantised)(&ending, sums[i], scales));
                    continue;
                }
                lbi_store(lanes, sums[i]);
                for (size_t lane = 0; lane < LB_LANES && c + lane < channels; lane++)
                    lb_put_sum(job, t + i, c + lane, lanes[lane]);
            }
        }
    }
}
