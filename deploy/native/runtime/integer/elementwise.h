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

/* Where the square that holds place `done` of `count` starts. The last overlaps the one before. */
#ifndef LB_SQUARE_AT
#define LB_SQUARE_AT(done, count) \
    ((done) + LB_SQUARE <= (count) ? (done) : (count) < LB_SQUARE ? 0 : (count) - LB_SQUARE)
#endif

/* floats (channels, length) -> bytes (length, channels), by squares. length >= LB_SQUARE, and
 * positions that are narrower than a square lie side by side. */
LB_KERNEL void LB_NAME(lb_quantise_squares)(const lb_int_layer *l, const float *x, int8_t *y,
                                            float per_unit, float offset, float low, float high) {
    const size_t channels = l->channels, length = l->length, pitch = l->out_pitch;
    const size_t rows = lb_min(l->channels, LB_SQUARE);
    /* Up to here, what a narrow position spills is written over by those that follow it. */
    const size_t spilling = rows == LB_SQUARE ? SIZE_MAX : length * pitch;
    int8_t lines[LB_SQUARE][LB_SQUARE] = {{0}}, narrow[LB_SQUARE];
    for (size_t across = 0; across < channels; across += LB_SQUARE)
        for (size_t along = 0; along < length; along += LB_SQUARE) {
            const size_t c = LB_SQUARE_AT(across, channels), t = LB_SQUARE_AT(along, length);
            lbi_sixteen square[LB_SQUARE];
            LB_SCALAR for (size_t i = 0; i < rows; i++)
                LB_NAME(lb_quantise_line)(LB_SQUARE, x + (c + i) * length + t, lines[i], 1,
                                          per_unit, offset, low, high);
            LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++) square[i] = lbi_load_sixteen(lines[i]);
            LB_NAME(lb_transpose)(square);
            LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++) {
                const size_t at = (t + i) * pitch + c;
                lbi_store_sixteen(at + LB_SQUARE <= spilling ? y + at : narrow, square[i]);
                if (at + LB_SQUARE > spilling) memcpy(y + at, narrow, rows);
            }
        }
}

/* floats (channels, length) -> bytes (length, channels), for 2 or 3 channels. A lane holds a
 * position, whose spare bytes the next one writes over. */
LB_KERNEL void LB_NAME(lb_quantise_few)(size_t channels, size_t length, const float *x, int8_t *y,
                                        float per_unit, float offset, float low, float high) {
    for (size_t done = 0; done < length; done += LB_LANES) {
        const size_t at = done + LB_LANES > length ? length - LB_LANES : done;
        lbi_ints joined = lbi_all(0);
        int32_t lanes[LB_LANES];
        LB_UNROLL for (size_t c = 0; c < channels; c++) {
            const lbi_ints own = lbi_quantised(x + c * length + at, per_unit, offset, low, high);
            const lbi_ints byte = lbi_and(own, lbi_all(255));
            joined = lbi_add(joined, lbi_left(byte, lbi_all((int32_t)(8 * c))));
        }
        lbi_store(lanes, joined);
        LB_IN_MEMORY(lanes);
        LB_UNROLL for (size_t i = 0; i < LB_LANES; i++)
            memcpy(y + (at + i) * channels, lanes + i,
                   channels == 3 && i + 1 < LB_LANES ? 4 : channels);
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
        if (lines >= 4 && count >= LB_SQUARE && (lines >= LB_SQUARE || apart == lines))
            LB_NAME(lb_quantise_squares)(l, x, y, per_unit, offset, low, high);
        else if (lines == 2 && apart == 2)
            LB_NAME(lb_quantise_few)(2, count, x, y, per_unit, offset, low, high);
        else if (lines == 3 && apart == 3)
            LB_NAME(lb_quantise_few)(3, count, x, y, per_unit, offset, low, high);
        else
            for (size_t c = 0; c < lines; c++, x += count)
                LB_NAME(lb_quantise_line)(count, x, y + c, apart, per_unit, offset, low, high);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_dequantise)(const lb_job *job) {
    const size_t channels = job->l->channels, length = job->l->length;
    const size_t rows = lb_min(job->l->channels, LB_SQUARE);
    const float scale = *LB_AT(float, job->file, job->l->values);
    const int32_t zero = job->l->zero;
    const int8_t *x = job->input;
    float *y = (float *)(void *)job->output;
    int8_t lines[LB_SQUARE + 1][LB_SQUARE] = {{0}}; /* with room to read past them */
    if (length < LB_SQUARE) {
        lb_plain_dequantise(job);
        return;
    }
    for (size_t across = 0; across < channels; across += LB_SQUARE)
        for (size_t along = 0; along < length; along += LB_SQUARE) {
            const size_t c = LB_SQUARE_AT(across, channels), t = LB_SQUARE_AT(along, length);
            lbi_sixteen square[LB_SQUARE];
            LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++)
                square[i] = lbi_load_sixteen(x + (t + i) * channels + c);
            LB_NAME(lb_transpose)(square);
            LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++) lbi_store_sixteen(lines[i], square[i]);
            LB_SCALAR for (size_t i = 0; i < rows; i++) {
                int32_t whole[LB_SQUARE];
                LB_UNROLL for (size_t j = 0; j < LB_SQUARE; j += LB_LANES)
                    lbi_store(whole + j, lbi_add(lbi_bytes(lines[i] + j), lbi_all(-zero)));
                LB_VECTORISE for (size_t j = 0; j < LB_SQUARE; j++)
                    y[(c + i) * length + t + j] = (float)whole[j] * scale;
            }
        }
}

LB_KERNEL lbi_ints LB_NAME(lb_times_plus)(const int8_t *x, lbi_ints times, lbi_ints plus) {
    return lbi_add(lbi_mul(lbi_bytes(x), times), plus);
}

LB_TARGET LB_APART void LB_NAME(lb_int_add)(const lb_job *job) {
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(job->l);
    const int32_t *by = LB_AT(int32_t, job->file, job->l->values);
    const lbi_ints a = lbi_all(by[0]), b = lbi_all(by[1]), offset = lbi_all(by[2]);
    const size_t size = (size_t)job->l->channels * job->l->length, apart = job->apart;
    const int8_t *input = job->input, *residual = job->residual;
    int8_t *output = job->output;
    for (size_t beat = 0, beats = job->beats; beat < beats; beat++) {
        const int8_t *x = input + beat * apart, *r = residual + beat * apart;
        int8_t *y = output + beat * apart;
        size_t i = 0;
        LB_SCALAR for (; i + 4 * LB_LANES <= size; i += 4 * LB_LANES) {
            lbi_ints four[4];
            LB_UNROLL for (size_t v = 0; v < 4; v++) {
                const lbi_ints half = LB_NAME(lb_times_plus)(r + i + v * LB_LANES, b, offset);
                const lbi_ints sum = LB_NAME(lb_times_plus)(x + i + v * LB_LANES, a, half);
                four[v] = lbi_right(sum, ending.shift);
            }
            lbi_put_four(y + i, four, ending.low_byte, ending.high_byte);
        }
        LB_SCALAR for (; i < size; i += LB_LANES) {
            const lbi_ints half = LB_NAME(lb_times_plus)(r + i, b, offset);
            const lbi_ints sum = LB_NAME(lb_times_plus)(x + i, a, half);
            lbi_put_bytes(y + i, size - i, LB_NAME(lb_shifted)(&ending, sum));
        }
    }
}

/* For whole tensors, in which every `period` values the channels start again with four vectors. */
LB_KERNEL void LB_NAME(lb_affine_by_fours)(const lb_job *job, size_t period) {
    const lb_int_layer *l = job->l;
    const size_t size = (size_t)l->channels * l->length, beats = job->beats, apart = job->apart;
    const size_t wrap = period > l->channels ? l->channels - 1 : SIZE_MAX; /* as a mask */
    const int16_t *all_scales = LB_AT(int16_t, job->file, l->scales);
    const int32_t *all_biases = LB_AT(int32_t, job->file, l->bias);
    const lbi_ints shift = lbi_all((int32_t)l->shift);
    const int8_t low = (int8_t)l->low, high = (int8_t)l->high, *input = job->input;
    int8_t *output = job->output;
    for (size_t first = 0; first < period; first += 4 * LB_LANES) {
        lbi_ints scales[4], bias[4], four[4];
        LB_UNROLL for (size_t v = 0; v < 4; v++) {
            scales[v] = lbi_shorts(all_scales + ((first + v * LB_LANES) & wrap));
            bias[v] = lbi_load(all_biases + ((first + v * LB_LANES) & wrap));
        }
        for (size_t beat = 0; beat < beats; beat++)
            LB_SCALAR for (size_t i = first; i < size; i += period) {
                const int8_t *x = input + beat * apart + i;
                LB_UNROLL for (size_t v = 0; v < 4; v++)
                    four[v] = lbi_right(
                        LB_NAME(lb_times_plus)(x + v * LB_LANES, scales[v], bias[v]), shift);
                lbi_put_four(output + beat * apart + i, four, low, high);
            }
    }
}

LB_TARGET LB_APART void LB_NAME(lb_int_affine)(const lb_job *job) {
    const lb_int_layer l = *job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(&l);
    const size_t channels = l.channels, apart = job->apart, four = 4 * LB_LANES;
    const int repeats = channels % four == 0 || channels == LB_LANES || channels == 2 * LB_LANES;
    const int whole = l.pitch == channels && l.out_pitch == channels;
    if (repeats && whole && channels * l.length % four == 0) {
        LB_NAME(lb_affine_by_fours)(job, channels < four ? four : channels);
        return;
    }
    for (size_t c = 0; c < channels; c += LB_LANES) {
        const lbi_ints scales = lbi_shorts(LB_AT(int16_t, job->file, l.scales) + c);
        const lbi_ints bias = lbi_load(LB_AT(int32_t, job->file, l.bias) + c);
        for (size_t beat = 0; beat < job->beats; beat++) {
            const int8_t *x = job->input + beat * apart + c;
            int8_t *y = job->output + beat * apart + c;
            LB_SCALAR for (size_t t = 0; t < l.length; t++) {
                const lbi_ints sum = LB_NAME(lb_times_plus)(x + t * l.pitch, scales, bias);
                lbi_put_bytes(y + t * l.out_pitch, channels - c, LB_NAME(lb_shifted)(&ending, sum));
            }
        }
    }
}
