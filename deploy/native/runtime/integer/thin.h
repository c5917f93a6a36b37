/* LB_INT_DENSE where it has so few weights that they stay in registers, as a network's first and
 * last layers often do. Each output is then finished as soon as it is summed. */

#ifndef LB_THIN_STEPS
#define LB_THIN_STEPS 4u
#define LB_THIN_RUN 16u /* positions whose floats are finished together */
#endif

LB_INLINE int LB_NAME(lb_is_thin)(const lb_int_layer *l) {
    const int in_lines = l->dilation == 1 || (l->stride == 1 && !l->to_float);
    return LB_IS(l, LB_INT_DENSE) && lb_dense_steps(l) <= LB_THIN_STEPS && in_lines &&
           l->out_channels <= lb_min(LB_BLOCK, 2 * LB_LANES) && l->out_length >= LB_THIN_RUN;
}

LB_KERNEL lbi_ints LB_NAME(lb_thin_sums)(size_t steps, const lbi_quads *weights, lbi_sums owed,
                                         lbi_ints bias, const uint8_t *x) {
    lbi_sums sum = lbi_no_sums();
    LB_UNROLL for (size_t i = 0; i < steps; i++) sum = lbi_dot(sum, lbi_input(x + 4 * i), weights[i]);
    return lbi_add(lbi_total(sum, owed), bias);
}

/* sums (LB_THIN_RUN, LB_LANES) -> the floats of row `first + lane`, from `y` on */
LB_KERNEL void LB_NAME(lb_thin_reals)(const lb_int_layer *l, const float *all, size_t first,
                                      size_t lane, const uint32_t *sums, float *y) {
    const size_t rows = l->out_channels, row = first + lane;
    const float scales[4] = {all[row], all[rows + row], all[2 * rows], all[2 * rows + 1]};
    uint32_t line[LB_THIN_RUN];
    LB_UNROLL for (size_t t = 0; t < LB_THIN_RUN; t++) line[t] = sums[t * LB_LANES + lane];
    LB_VECTORISE for (size_t t = 0; t < LB_THIN_RUN; t++) y[t] = lb_real(scales, 1, 0, line[t]);
}

/* One vector of rows, from `first` on, of one staged beat. */
LB_KERNEL void LB_NAME(lb_thin_rows)(size_t steps, const lb_int_layer *l, const void *file,
                                     size_t first, const uint8_t *stage, int8_t *output) {
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const size_t rows = l->out_channels, length = l->out_length, dilation = l->dilation;
    const size_t apart = (size_t)l->stride * l->channels, count = rows - first;
    const lbi_ints bias = lbi_load(LB_AT(int32_t, file, l->bias) + first);
    const lbi_ints scales = lbi_load(LB_AT(int32_t, file, l->scales) + first);
    lbi_quads weights[LB_THIN_STEPS];
    lbi_sums owed = lbi_no_sums();
    LB_UNROLL for (size_t i = 0; i < steps; i++) {
        weights[i] = lbi_weights(LB_AT(int8_t, file, l->values) + i * LB_STEP + 4 * first);
        owed = lbi_owed(owed, weights[i]);
    }
    if (l->to_float) {
        for (size_t done = 0; done < length; done += LB_THIN_RUN) {
            const size_t t = done + LB_THIN_RUN > length ? length - LB_THIN_RUN : done;
            uint32_t sums[LB_THIN_RUN * LB_LANES];
            LB_SCALAR for (size_t i = 0; i < LB_THIN_RUN; i++)
                lbi_store(sums + i * LB_LANES,
                          LB_NAME(lb_thin_sums)(steps, weights, owed, bias, stage + (t + i) * apart));
            for (size_t lane = 0; lane < count && lane < LB_LANES; lane++)
                LB_NAME(lb_thin_reals)(l, LB_AT(float, file, l->scales), first, lane, sums,
                                       (float *)(void *)output + (first + lane) * length + t);
        }
        return;
    }
    for (size_t phase = 0; phase < dilation; phase++) {
        const uint8_t *x = stage + phase * lb_phase_length(l) * l->channels;
        size_t t = phase;
        if (count >= LB_LANES)
            LB_SCALAR while (t + 3 * dilation < length) {
                lbi_ints four[4];
                int8_t *to[4];
                LB_UNROLL for (size_t i = 0; i < 4; i++, t += dilation, x += apart) {
                    four[i] = LB_NAME(lb_thin_sums)(steps, weights, owed, bias, x);
                    to[i] = output + t * rows;
                }
                LB_NAME(lb_finish_four)(&ending, four, scales, to, first);
            }
        LB_SCALAR for (; t < length; t += dilation, x += apart) {
            const lbi_ints sums = LB_NAME(lb_thin_sums)(steps, weights, owed, bias, x);
            lbi_put_bytes(output + t * rows + first, count,
                          LB_NAME(lb_requantised)(&ending, sums, scales));
        }
    }
}

LB_TARGET LB_APART void LB_NAME(lb_int_thin)(const lb_job *job) {
    const lb_int_layer layer = *job->l, *l = &layer;
    LB_NAME(lb_stage_beat)(l, job->input, job->stage);
    for (size_t first = 0; first < l->out_channels; first += LB_LANES)
        switch (lb_dense_steps(l)) {
        case 1: LB_NAME(lb_thin_rows)(1, l, job->file, first, job->stage, job->output); break;
        case 2: LB_NAME(lb_thin_rows)(2, l, job->file, first, job->stage, job->output); break;
        case 3: LB_NAME(lb_thin_rows)(3, l, job->file, first, job->stage, job->output); break;
        default: LB_NAME(lb_thin_rows)(4, l, job->file, first, job->stage, job->output);
        }
}
