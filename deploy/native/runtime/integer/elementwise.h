/* The integer layers that take each value by itself, for one instruction set. */

/* `count` >= LB_LANES floats, to bytes that lie `apart`. It reads nothing past them. */
LB_KERNEL void LB_NAME(lb_quantise_line)(size_t count, const float *x, int8_t *y, size_t apart,
                                         float per_unit, float offset, float low, float high) {
    for (size_t done = 0; done < count; done += LB_LANES) {
        const size_t at = done + LB_LANES > count ? count - LB_LANES : done;
        const lbi_ints rounded = lbi_quantised(x + at, per_unit, offset, low, high);
        int32_t lanes[LB_LANES];
        int8_t *to = y + at * apart;
        if (apart == 1) {
            lbi_put_bytes(to, LB_LANES, rounded);
            continue;
        }
        lbi_store(lanes, rounded);
        LB_IN_MEMORY(lanes);
        LB_UNROLL for (size_t i = 0; i < LB_LANES; i++, to += apart) *to = (int8_t)lanes[i];
    }
}

LB_TARGET LB_APART void LB_NAME(lb_quantise)(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const float per_unit = *LB_AT(float, job->file, l->values), offset = l->out_zero + 128.5f;
    const float low = (float)(l->low + 128), high = (float)(l->high + 128);
    const int flat = l->length == 1;
    const size_t lines = flat ? 1 : l->channels, count = flat ? l->channels : l->length;
    const size_t apart = flat ? 1 : l->out_pitch;
    if (count < LB_LANES) {
        lb_each_beat(job, lb_plain_quantise);
        return;
    }
    for (size_t beat = 0; beat < job->beats; beat++) {
        const float *x = (const float *)(const void *)(job->input + beat * job->in_apart);
        int8_t *y = job->output + beat * job->apart;
        for (size_t c = 0; c < lines; c++, x += count)
            LB_NAME(lb_quantise_line)(count, x, y + c, apart, per_unit, offset, low, high);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_int_add)(const lb_job *job) {
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(job->l);
    const int32_t *by = LB_AT(int32_t, job->file, job->l->values);
    const lbi_ints a = lbi_all(by[0]), b = lbi_all(by[1]), offset = lbi_all(by[2]);
    const size_t size = (size_t)job->l->channels * job->l->length;
    for (size_t beat = 0; beat < job->beats; beat++) {
        const int8_t *x = job->input + beat * job->apart, *r = job->residual + beat * job->apart;
        int8_t *y = job->output + beat * job->apart;
        LB_SCALAR for (size_t i = 0; i < size; i += LB_LANES) {
            const lbi_ints sum = lbi_add(lbi_mul(lbi_bytes(x + i), a), lbi_mul(lbi_bytes(r + i), b));
            lbi_put_bytes(y + i, size - i, LB_NAME(lb_shifted)(&ending, lbi_add(sum, offset)));
        }
    }
}

LB_KERNEL void LB_NAME(lb_affine_vector)(const LB_NAME(lb_ending) *ending, const int8_t *x,
                                         lbi_ints scales, lbi_ints bias, int8_t *y, size_t count) {
    lbi_put_bytes(y, count, LB_NAME(lb_shifted)(ending, lbi_add(lbi_mul(lbi_bytes(x), scales), bias)));
}

LB_TARGET LB_APART void LB_NAME(lb_int_affine)(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const size_t channels = l->channels, length = l->length, beats = job->beats;
    const size_t pitch = l->pitch, out_pitch = l->out_pitch, apart = job->apart;
    const int16_t *all_scales = LB_AT(int16_t, job->file, l->scales);
    const int32_t *all_biases = LB_AT(int32_t, job->file, l->bias);
    const int8_t *input = job->input;
    int8_t *output = job->output;
    for (size_t beat = 0; beat < beats; beat++, input += apart, output += apart) {
        /* The inner loop is the longer one. */
        if (length * LB_LANES < channels) {
            for (size_t t = 0; t < length; t++)
                LB_SCALAR for (size_t c = 0; c < channels; c += LB_LANES)
                    LB_NAME(lb_affine_vector)(&ending, input + t * pitch + c, lbi_shorts(all_scales + c),
                                              lbi_load(all_biases + c), output + t * out_pitch + c,
                                              channels - c);
            continue;
        }
        for (size_t c = 0; c < channels; c += LB_LANES) {
            const lbi_ints scales = lbi_shorts(all_scales + c), bias = lbi_load(all_biases + c);
            LB_SCALAR for (size_t t = 0; t < length; t++)
                LB_NAME(lb_affine_vector)(&ending, input + t * pitch + c, scales, bias,
                                          output + t * out_pitch + c, channels - c);
        }
    }
}
