/* The convolutions of blocks.h, for one instruction set. Vectors run along output channels. A tile
 * of positions, which may come from several beats, shares each vector of weights. */

#ifndef LB_RUN
#define LB_RUN 64u /* positions that pass through all the weights together */
#define LB_MOST_TILE 8u

typedef struct {
    uint32_t count;
    const uint8_t *columns[LB_RUN + LB_MOST_TILE]; /* the last is repeated, to fill a tile */
    int8_t *outputs[LB_RUN];
} lb_run_of_positions;
#endif

#define LB_SUMS_APART (LB_DENSE_VECTORS * LB_LANES) /* from one position's sums to the next's */

/* These two write whole vectors, and return where the `size` bytes end. */
LB_KERNEL uint8_t *LB_NAME(lb_stage_bytes)(uint8_t *to, const int8_t *x, size_t size) {
    LB_SCALAR for (size_t i = 0; i < size; i += 4 * LB_LANES) lbi_stage(to + i, x + i);
    return to + size;
}

LB_KERNEL uint8_t *LB_NAME(lb_stage_padding)(uint8_t *to, int8_t zero, size_t size) {
    LB_SCALAR for (size_t i = 0; i < size; i += 4 * LB_LANES) lbi_stage_all(to + i, zero);
    return to + size;
}

LB_KERNEL void LB_NAME(lb_stage_beat)(const lb_int_layer *l, const int8_t *x, uint8_t *to) {
    const uint32_t count = lb_phase_length(l);
    const size_t channels = l->channels;
    const int8_t zero = (int8_t)l->zero;
    if (l->dilation == 1) {
        const uint32_t before = lb_min(l->padding, count);
        const uint32_t inside = lb_min(l->length, count - before);
        to = LB_NAME(lb_stage_padding)(to, zero, before * channels);
        to = LB_NAME(lb_stage_bytes)(to, x, inside * channels);
        LB_NAME(lb_stage_padding)(to, zero, (count - before - inside) * channels);
        return;
    }
    for (uint32_t phase = 0; phase < l->dilation; phase++)
        for (uint32_t i = 0; i < count; i++) {
            const size_t at = lb_staged_position(l, phase, i);
            to = at < l->length ? LB_NAME(lb_stage_bytes)(to, x + at * channels, channels)
                                : LB_NAME(lb_stage_padding)(to, zero, channels);
        }
}

/* One step of `vectors` vectors of rows, added to sum (tile, vectors). */
LB_KERNEL void LB_NAME(lb_dense_step)(uint32_t tile, uint32_t vectors, size_t step,
                                      const int8_t *w, size_t apart, const uint8_t *const *x,
                                      lbi_sums *sum, lbi_sums *owed) {
    lbi_quads weights[LB_DENSE_VECTORS];
    LB_UNROLL for (uint32_t v = 0; v < vectors; v++) {
        weights[v] = lbi_weights(w + step * LB_STEP + v * apart);
        owed[v] = lbi_owed(owed[v], weights[v]);
    }
    LB_UNROLL for (uint32_t t = 0; t < tile; t++) {
        const lbi_quads input = lbi_input(x[t] + 4 * step);
        LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
            sum[t * vectors + v] = lbi_dot(sum[t * vectors + v], input, weights[v]);
    }
}

/* In a short tile, steps take turns among the spare sums, to hide the latency of a product. */
LB_KERNEL void LB_NAME(lb_dense_tile)(uint32_t tile, uint32_t vectors, size_t steps,
                                      const int8_t *w, const uint8_t *const *x, int32_t *sums) {
    const uint32_t used = tile * vectors, ways = tile == 1 ? 4 : tile == 2 ? 2 : 1;
    const size_t apart = LB_LANES == LB_BLOCK ? steps * LB_STEP : 4 * LB_LANES;
    lbi_sums sum[LB_DENSE_TILE * LB_DENSE_VECTORS], owed[LB_DENSE_VECTORS];
    size_t step = 0;
    LB_UNROLL for (uint32_t i = 0; i < used * ways; i++) owed[i % vectors] = sum[i] = lbi_no_sums();
    LB_SCALAR for (; step + ways <= steps; step += ways)
        LB_UNROLL for (uint32_t way = 0; way < ways; way++)
            LB_NAME(lb_dense_step)(tile, vectors, step + way, w, apart, x, sum + way * used, owed);
    LB_SCALAR for (; ways > 1 && step < steps; step++)
        LB_NAME(lb_dense_step)(tile, vectors, step, w, apart, x, sum, owed);
    LB_UNROLL for (uint32_t i = 0; i < used; i++) {
        lbi_ints total = lbi_total(sum[i], owed[i % vectors]);
        LB_UNROLL for (uint32_t way = 1; way < ways; way++)
            total = lbi_add(total, lbi_total(sum[way * used + i], lbi_no_sums()));
        lbi_store(sums + i / vectors * LB_SUMS_APART + i % vectors * LB_LANES, total);
    }
}

LB_KERNEL void LB_NAME(lb_dense_tiles)(uint32_t vectors, size_t steps, const int8_t *w,
                                       const lb_run_of_positions *run, int32_t *sums) {
    for (uint32_t t = 0; t < run->count; t += LB_DENSE_TILE) {
        const uint8_t *const *x = run->columns + t;
        const uint32_t left = run->count - t;
        int32_t *into = sums + t * LB_SUMS_APART;
        if (left == 1) LB_NAME(lb_dense_tile)(1, vectors, steps, w, x, into);
        else if (left == 2) LB_NAME(lb_dense_tile)(2, vectors, steps, w, x, into);
        else if (LB_DENSE_TILE > 4 && left <= 4) LB_NAME(lb_dense_tile)(4, vectors, steps, w, x, into);
        else LB_NAME(lb_dense_tile)(LB_DENSE_TILE, vectors, steps, w, x, into);
    }
}

LB_KERNEL void LB_NAME(lb_sparse_step)(uint32_t tile, size_t window, const int8_t *w,
                                       const uint8_t *const *x, lbi_sums *sum, lbi_sums *owed) {
    const lbi_quads weights = lbi_weights(w);
    const lbi_places places = lbi_load_places(w + LB_STEP);
    *owed = lbi_owed(*owed, weights);
    LB_UNROLL for (uint32_t t = 0; t < tile; t++)
        sum[t] = lbi_dot(sum[t], lbi_pick(x[t] + window, places), weights);
}

LB_KERNEL void LB_NAME(lb_sparse_tile)(uint32_t tile, size_t steps, const uint16_t *windows,
                                       const int8_t *w, const uint8_t *const *x, int32_t *sums) {
    const uint32_t ways = tile <= 2 && LB_LANES == LB_BLOCK ? 2 : 1;
    lbi_sums sum[LB_SPARSE_TILE], owed = lbi_no_sums();
    LB_UNROLL for (uint32_t i = 0; i < tile * ways; i++) sum[i] = lbi_no_sums();
    LB_SCALAR for (; steps >= ways; steps -= ways)
        LB_UNROLL for (uint32_t way = 0; way < ways; way++, w += 2 * LB_STEP)
            LB_NAME(lb_sparse_step)(tile, *windows++, w, x, sum + way * tile, &owed);
    if (ways > 1 && steps) LB_NAME(lb_sparse_step)(tile, *windows, w, x, sum, &owed);
    LB_UNROLL for (uint32_t t = 0; t < tile; t++) {
        lbi_ints total = lbi_total(sum[t], owed);
        if (ways > 1) total = lbi_add(total, lbi_total(sum[tile + t], lbi_no_sums()));
        lbi_store(sums + t * LB_SUMS_APART, total);
    }
}

LB_KERNEL void LB_NAME(lb_sparse_tiles)(size_t steps, const uint16_t *windows, const int8_t *w,
                                        const lb_run_of_positions *run, int32_t *sums) {
    for (uint32_t t = 0; t < run->count; t += LB_SPARSE_TILE) {
        const uint8_t *const *x = run->columns + t;
        const uint32_t left = run->count - t;
        int32_t *into = sums + t * LB_SUMS_APART;
        if (left == 1) LB_NAME(lb_sparse_tile)(1, steps, windows, w, x, into);
        else if (left == 2) LB_NAME(lb_sparse_tile)(2, steps, windows, w, x, into);
        else if (LB_SPARSE_TILE > 4 && left <= 4)
            LB_NAME(lb_sparse_tile)(4, steps, windows, w, x, into);
        else LB_NAME(lb_sparse_tile)(LB_SPARSE_TILE, steps, windows, w, x, into);
    }
}

/* sums (positions, LB_SUMS_APART) -> the vector of output channels from `first` on */
LB_KERNEL void LB_NAME(lb_put_sums)(const lb_job *job, const LB_NAME(lb_ending) *ending,
                                    uint32_t first, const lb_run_of_positions *run,
                                    const int32_t *sums, const uint16_t *channels) {
    const lb_int_layer *l = job->l;
    const size_t rows = lb_min(LB_LANES, l->out_channels - first), count = run->count;
    const uint32_t *bias = LB_AT(uint32_t, job->file, l->bias) + first;
    const lbi_ints biases = lbi_load(bias);
    const lbi_ints scales = lbi_load(LB_AT(int32_t, job->file, l->scales) + first);
    if (l->to_float) {
        const float *real = LB_AT(float, job->file, l->scales);
        for (size_t t = 0; t < count; t++, sums += LB_SUMS_APART)
            LB_SCALAR for (size_t row = first; row < first + rows; row++) {
                const uint32_t sum = (uint32_t)sums[row - first] + bias[row - first];
                float *y = (float *)(void *)run->outputs[t];
                y[(channels ? channels[row] : row) * l->out_length] =
                    lb_real(real, l->out_channels, row, sum);
            }
        return;
    }
    LB_SCALAR for (size_t t = 0; t < count; t++, sums += LB_SUMS_APART) {
        const lbi_ints y = LB_NAME(lb_requantised)(ending, lbi_add(lbi_load(sums), biases), scales);
        int8_t *to = run->outputs[t], lanes[LB_LANES];
        if (!channels) {
            lbi_put_bytes(to + first, rows, y);
            continue;
        }
        lbi_put_bytes(lanes, LB_LANES, y);
        LB_IN_MEMORY(lanes);
        if (rows == LB_LANES)
            LB_UNROLL for (size_t i = 0; i < LB_LANES; i++) to[channels[first + i]] = lanes[i];
        else LB_SCALAR for (size_t i = 0; i < rows; i++) to[channels[first + i]] = lanes[i];
    }
}

LB_TARGET LB_APART void LB_NAME(lb_dense_run)(const lb_job *job, const lb_run_of_positions *run) {
    const lb_int_layer *l = job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const size_t steps = lb_dense_steps(l);
    int32_t sums[LB_RUN * LB_SUMS_APART] LB_ALIGNED;
    for (uint32_t first = 0; first < l->out_channels; first += LB_SUMS_APART) {
        const uint32_t rows = lb_min(LB_SUMS_APART, l->out_channels - first);
        const int8_t *w = LB_AT(int8_t, job->file, l->values) +
                          first / LB_BLOCK * steps * LB_STEP + first % LB_BLOCK * 4;
        if (LB_LANES == LB_BLOCK && rows <= LB_LANES) LB_NAME(lb_dense_tiles)(1, steps, w, run, sums);
        else LB_NAME(lb_dense_tiles)(LB_DENSE_VECTORS, steps, w, run, sums);
        LB_SCALAR for (uint32_t row = 0; row < rows; row += LB_LANES)
            LB_NAME(lb_put_sums)(job, &ending, first + row, run, sums + row, NULL);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_sparse_run)(const lb_job *job, const lb_run_of_positions *run) {
    const lb_int_layer *l = job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const uint16_t *steps = LB_AT(uint16_t, job->file, l->steps);
    const uint16_t *windows = LB_AT(uint16_t, job->file, l->index);
    const int8_t *w = LB_AT(int8_t, job->file, l->values);
    int32_t sums[LB_RUN * LB_SUMS_APART] LB_ALIGNED;
    for (uint32_t first = 0; first < l->out_channels; first += LB_LANES) {
        LB_NAME(lb_sparse_tiles)(*steps, windows, w + first % LB_BLOCK * 4, run, sums);
        LB_NAME(lb_put_sums)(job, &ending, first, run, sums, lb_channels_of_rows(job->file, l));
        if ((first + LB_LANES) % LB_BLOCK) continue;
        windows += *steps;
        w += (size_t)*steps++ * 2 * LB_STEP;
    }
}

LB_KERNEL void LB_NAME(lb_finish_run)(const lb_job *job, lb_run_of_positions *run) {
    const uint8_t *last = run->columns[run->count - 1];
    LB_UNROLL for (uint32_t i = 0; i < LB_MOST_TILE; i++) run->columns[run->count + i] = last;
    if (LB_IS(job->l, LB_INT_SPARSE)) LB_NAME(lb_sparse_run)(job, run);
    if (LB_IS(job->l, LB_INT_DENSE)) LB_NAME(lb_dense_run)(job, run);
    run->count = 0;
}

LB_TARGET LB_APART void LB_NAME(lb_int_convolve)(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const size_t each = l->to_float ? sizeof(float) : l->out_channels;
    lb_run_of_positions run;
    run.count = 0;
    for (size_t beat = 0; beat < job->beats; beat++) {
        uint8_t *stage = (uint8_t *)job->stage + beat * job->apart;
        int8_t *output = job->output + beat * job->apart;
        LB_NAME(lb_stage_beat)(l, job->input + beat * job->in_apart, stage);
        for (uint32_t t = 0; t < l->out_length;) {
            const uint32_t at = run.count, count = lb_min(LB_RUN - at, l->out_length - t);
            LB_SCALAR for (uint32_t i = 0; i < count; i++, t++) {
                run.columns[at + i] = stage + lb_columns_at(l, t);
                run.outputs[at + i] = output + t * each;
            }
            run.count += count;
            if (run.count == LB_RUN) LB_NAME(lb_finish_run)(job, &run);
        }
    }
    if (run.count) LB_NAME(lb_finish_run)(job, &run);
}

#undef LB_SUMS_APART
