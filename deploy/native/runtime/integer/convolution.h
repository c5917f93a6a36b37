/* The convolutions of blocks.h, for one instruction set. Vectors run along output channels. A tile
 * of positions, which may come from several beats, shares each vector of weights. */

#ifndef LB_RUN
#define LB_RUN 64u /* positions that pass through all the weights together */
#define LB_MOST_TILE 8u
#define LB_AHEAD 1024u /* bytes of weights that are asked for in advance */
#define LB_KEPT_SUMS 128u /* vectors of them */

typedef struct {
    uint32_t count, room; /* the second includes the positions that fill the last tile */
    const uint8_t *columns[LB_RUN];
    int8_t *outputs[LB_RUN];
} lb_run_of_positions;

LB_INLINE void lb_scatter(size_t count, const int8_t *x, const uint16_t *places, int8_t *to) {
    size_t i = 0;
    LB_SCALAR for (; i + 8 <= count; i += 8)
        LB_UNROLL for (size_t j = i; j < i + 8; j++) to[places[j]] = x[j];
    LB_SCALAR for (; i < count; i++) to[places[i]] = x[i];
}
#endif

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
            if (at >= l->length) LB_NAME(lb_stage_padding)(to, zero, channels);
            else if (channels <= 16) lbi_store_sixteen(to, lbi_staged_sixteen(x + at * channels));
            else LB_NAME(lb_stage_bytes)(to, x + at * channels, channels);
            to += channels;
        }
}

#include "saturation.h"

/* One step of `vectors` vectors of rows, added to sum (tile, vectors). For `quick`, see
 * saturation.h. */
LB_KERNEL void LB_NAME(lb_dense_step)(int quick, uint32_t tile, uint32_t vectors, size_t step,
                                      const int8_t *w, size_t apart, const uint8_t *const *x,
                                      lbi_sums *sum, lbi_sums *owed) {
    lbi_quads weights[LB_DENSE_VECTORS];
    if (quick) {
        lbi_safe bytes[LB_DENSE_VECTORS];
        LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
            bytes[v] = lbi_safe_load(w + step * LB_STEP + v * apart);
        LB_UNROLL for (uint32_t t = 0; t < tile; t++) {
            const lbi_safe input = lbi_safe_weights((const int8_t *)x[t] + 4 * step);
            LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
                sum[t * vectors + v] = lbi_safe_dot(sum[t * vectors + v], input, bytes[v]);
        }
        return;
    }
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
LB_KERNEL void LB_NAME(lb_dense_tile)(int quick, uint32_t tile, uint32_t vectors, size_t steps,
                                      const int8_t *w, const uint8_t *const *x, lbi_ints *sums,
                                      size_t room) {
    const uint32_t used = tile * vectors, ways = tile == 1 ? 4 : tile == 2 ? 2 : 1;
    const size_t apart = LB_LANES == LB_BLOCK ? steps * LB_STEP : 4 * LB_LANES;
    lbi_sums sum[LB_DENSE_TILE * LB_DENSE_VECTORS], owed[LB_DENSE_VECTORS];
    size_t step = 0;
    LB_UNROLL for (uint32_t i = 0; i < used * ways; i++) owed[i % vectors] = sum[i] = lbi_no_sums();
    LB_SCALAR for (; step + ways <= steps; step += ways)
        LB_UNROLL for (uint32_t way = 0; way < ways; way++)
            LB_NAME(lb_dense_step)(quick, tile, vectors, step + way, w, apart, x, sum + way * used,
                                   owed);
    LB_SCALAR for (step = ways > 1 ? step : steps; step < steps; step++)
        LB_NAME(lb_dense_step)(quick, tile, vectors, step, w, apart, x, sum, owed);
    LB_UNROLL for (uint32_t i = 0; i < used; i++) {
        lbi_ints total = lbi_total(sum[i], owed[i % vectors]);
        LB_UNROLL for (uint32_t way = 1; way < ways; way++)
            total = lbi_add(total, lbi_total(sum[way * used + i], lbi_no_sums()));
        sums[i % vectors * room + i / vectors] = total;
    }
}

/* -> sums (vectors, run->room) */
LB_KERNEL void LB_NAME(lb_dense_tiles)(int quick, uint32_t vectors, size_t steps, const int8_t *w,
                                       const lb_run_of_positions *run, lbi_ints *sums) {
#define LB_IN_TILE(tile) \
    LB_NAME(lb_dense_tile)(quick, tile, vectors, steps, w, run->columns + t, sums + t, room)
    const size_t count = run->count, room = run->room;
    for (size_t t = 0; t < count; t += LB_DENSE_TILE) {
        if (count - t == 1) LB_IN_TILE(1);
        else if (count - t == 2) LB_IN_TILE(2);
        else if (LB_DENSE_TILE > 4 && count - t <= 4) LB_IN_TILE(4);
        else LB_IN_TILE(LB_DENSE_TILE);
    }
#undef LB_IN_TILE
}

LB_KERNEL void LB_NAME(lb_wide_step)(uint32_t tile, size_t window, const int8_t *w,
                                     const uint8_t *const *x, lbi_sums *sum, lbi_sums *owed) {
    const lbi_quads weights = lbi_weights(w);
    const lbi_places places = lbi_load_places(w + LB_STEP);
    __builtin_prefetch(w + LB_AHEAD), __builtin_prefetch(w + LB_AHEAD + LB_STEP);
    *owed = lbi_owed(*owed, weights);
    LB_UNROLL for (uint32_t t = 0; t < tile; t++)
        sum[t] = lbi_dot(sum[t], lbi_pick(x[t] + window, places), weights);
}

LB_KERNEL void LB_NAME(lb_wide_tile)(uint32_t tile, size_t steps, const uint16_t *windows,
                                     const int8_t *w, const uint8_t *const *x, lbi_ints *sums) {
    const uint32_t ways = tile <= 2 && LB_LANES == LB_BLOCK ? 2 : 1;
    lbi_sums sum[LB_SPARSE_TILE], owed = lbi_no_sums();
    LB_UNROLL for (uint32_t i = 0; i < tile * ways; i++) sum[i] = lbi_no_sums();
    LB_SCALAR for (; steps >= ways; steps -= ways)
        LB_UNROLL for (uint32_t way = 0; way < ways; way++, w += 2 * LB_STEP)
            LB_NAME(lb_wide_step)(tile, *windows++, w, x, sum + way * tile, &owed);
    if (ways > 1 && steps) LB_NAME(lb_wide_step)(tile, *windows, w, x, sum, &owed);
    LB_UNROLL for (uint32_t t = 0; t < tile; t++) {
        lbi_ints total = lbi_total(sum[t], owed);
        if (ways > 1) total = lbi_add(total, lbi_total(sum[tile + t], lbi_no_sums()));
        sums[t] = total;
    }
}

LB_KERNEL void LB_NAME(lb_narrow_tile)(uint32_t tile, size_t pairs, const uint16_t *windows,
                                       const int8_t *w, const uint8_t *const *x, lbi_ints *sums) {
    const uint32_t ways = 2 * tile <= LB_SPARSE_TILE ? 2 : 1;
    lbi_sums sum[LB_SPARSE_TILE], owed = lbi_no_sums();
    LB_UNROLL for (uint32_t i = 0; i < tile * ways; i++) sum[i] = lbi_no_sums();
    LB_SCALAR for (; pairs; pairs--, w += 3 * LB_STEP) {
        LB_UNROLL for (size_t i = 0; i < 3; i++) __builtin_prefetch(w + LB_AHEAD + i * LB_STEP);
        LB_UNROLL for (uint32_t half = 0; half < 2; half++) {
            const size_t window = *windows++;
            const lbi_safe weights = lbi_safe_load(w + half * LB_STEP);
            const lbi_safe places = lbi_nibbles(half, lbi_safe_load(w + 2 * LB_STEP));
            lbi_sums *into = sum + half % ways * tile;
            owed = lbi_safe_owed(owed, weights);
            LB_UNROLL for (uint32_t t = 0; t < tile; t++)
                into[t] = lbi_safe_dot(into[t], lbi_pick_narrow(x[t] + window, places), weights);
        }
    }
    LB_UNROLL for (uint32_t t = 0; t < tile; t++) {
        sums[t] = lbi_total(sum[t], owed);
        if (ways > 1) sums[t] = lbi_add(sums[t], lbi_total(sum[tile + t], lbi_no_sums()));
    }
}

LB_KERNEL void LB_NAME(lb_sparse_tiles)(int narrow, size_t count, size_t steps,
                                        const uint16_t *windows, const int8_t *w,
                                        const uint8_t *const *x, lbi_ints *sums) {
#define LB_IN_TILE(tile)                                                       \
    (narrow ? LB_NAME(lb_narrow_tile)(tile, steps, windows, w, x + t, sums + t) \
            : LB_NAME(lb_wide_tile)(tile, steps, windows, w, x + t, sums + t))
    for (size_t t = 0; t < count; t += LB_SPARSE_TILE) {
        if (count - t == 1) LB_IN_TILE(1);
        else if (count - t == 2) LB_IN_TILE(2);
        else if (LB_SPARSE_TILE > 4 && count - t <= 4) LB_IN_TILE(4);
        else LB_IN_TILE(LB_SPARSE_TILE);
    }
#undef LB_IN_TILE
}

/* As lb_put_sums, for a layer that is `to_float`. */
LB_TARGET LB_APART void LB_NAME(lb_put_reals)(const lb_job *job, const lb_run_of_positions *run,
                                              uint32_t first, uint32_t end, const lbi_ints *sums) {
    const lb_int_layer *l = job->l;
    const uint16_t *channels = lb_channels_of_rows(job->file, l);
    const float *scales = LB_AT(float, job->file, l->scales);
    const size_t rows = l->out_channels, length = l->out_length;
    for (; first < end; first += LB_LANES, sums += run->room) {
        const lbi_ints bias = lbi_load(LB_AT(int32_t, job->file, l->bias) + first);
        const size_t count = lb_min(LB_LANES, end - first);
        size_t starts[LB_LANES] = {0};
        LB_SCALAR for (size_t i = 0; i < count; i++)
            starts[i] = (channels ? channels[first + i] : first + i) * length;
        for (size_t t = 0; t < run->count; t++) {
            float *y = (float *)(void *)run->outputs[t], reals[LB_LANES];
            uint32_t lanes[LB_LANES];
            lbi_store(lanes, lbi_add(sums[t], bias));
            LB_VECTORISE for (size_t i = 0; i < LB_LANES; i++)
                reals[i] = lb_real(scales, rows, first + i, lanes[i]);
            LB_IN_MEMORY(reals);
            if (count == LB_LANES)
                LB_UNROLL for (size_t i = 0; i < LB_LANES; i++) y[starts[i]] = reals[i];
            else LB_SCALAR for (size_t i = 0; i < count; i++) y[starts[i]] = reals[i];
        }
    }
}

/* sums (vectors, run->room) -> the rows from `first` to `end`. Many are finished together, because
 * a vector's requantisation is a long chain of instructions. */
LB_TARGET LB_APART void LB_NAME(lb_put_sums)(const lb_job *job, const lb_run_of_positions *run,
                                             uint32_t first, uint32_t end, const lbi_ints *sums) {
    const lb_int_layer *l = job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const uint16_t *channels = lb_channels_of_rows(job->file, l);
    const int32_t *all_biases = LB_AT(int32_t, job->file, l->bias);
    const int32_t *all_scales = LB_AT(int32_t, job->file, l->scales);
    const size_t count = run->count, room = run->room;
    int8_t sorted[LB_KEPT_SUMS * LB_LANES] LB_ALIGNED;
    const size_t pitch = (size_t)lb_groups(end - first, LB_LANES) * LB_LANES; /* of those */
    if (l->to_float) {
        LB_NAME(lb_put_reals)(job, run, first, end, sums);
        return;
    }
    for (size_t row = first; row < end; row += LB_LANES, sums += room) {
        const lbi_ints bias = lbi_load(all_biases + row), scales = lbi_load(all_scales + row);
        size_t t = 0;
        if (!channels && end - row >= LB_LANES)
            LB_SCALAR for (; t + 4 <= count; t += 4) {
                lbi_ints four[4];
                LB_UNROLL for (size_t i = 0; i < 4; i++) four[i] = lbi_add(sums[t + i], bias);
                LB_NAME(lb_finish_four)(&ending, four, scales, run->outputs + t, row);
            }
        LB_SCALAR for (; t < count; t++) {
            const lbi_ints y = LB_NAME(lb_requantised)(&ending, lbi_add(sums[t], bias), scales);
            if (channels) lbi_put_bytes(sorted + t * pitch + (row - first), LB_LANES, y);
            else lbi_put_bytes(run->outputs[t] + row, end - row, y);
        }
    }
    for (size_t t = 0; channels && t < count; t++)
        lb_scatter(end - first, sorted + t * pitch, channels + first, run->outputs[t]);
}

LB_TARGET LB_APART void LB_NAME(lb_dense_run)(const lb_job *job, const lb_run_of_positions *run) {
    const uint32_t rows = job->l->out_channels, each = LB_DENSE_VECTORS * LB_LANES;
    const size_t steps = lb_dense_steps(job->l), room = run->room;
    const int8_t *values = LB_AT(int8_t, job->file, job->l->values);
    lbi_ints sums[LB_KEPT_SUMS * (LB_DENSE_VECTORS > 2 ? 2 : 1)]; /* at least a whole run */
    lb_large_inputs large;
    const int quick = LB_SATURATES && LB_NAME(lb_find_large)((uint32_t)steps, run, &large);
    for (uint32_t first = 0, row = 0; row < rows; first = row) {
        size_t kept = 0;
        do {
            const int8_t *w = values + row / LB_BLOCK * steps * LB_STEP + row % LB_BLOCK * 4;
            if (quick) LB_NAME(lb_dense_tiles)(1, LB_DENSE_VECTORS, steps, w, run, sums + kept);
            else if (LB_LANES == LB_BLOCK && rows - row <= LB_LANES)
                LB_NAME(lb_dense_tiles)(0, 1, steps, w, run, sums + kept);
            else LB_NAME(lb_dense_tiles)(0, LB_DENSE_VECTORS, steps, w, run, sums + kept);
            if (quick) LB_NAME(lb_mend)(&large, w, run, sums + kept);
            row += each, kept += LB_DENSE_VECTORS * room;
        } while (row < rows && kept + LB_DENSE_VECTORS * room <= LB_KEPT_SUMS);
        LB_NAME(lb_put_sums)(job, run, first, lb_min(row, rows), sums);
    }
}

/* `count` is that of the run. */
LB_KERNEL void LB_NAME(lb_sparse_blocks)(int narrow, size_t count, const lb_job *job,
                                         const lb_run_of_positions *run) {
    const uint32_t rows = job->l->out_channels;
    const size_t room = run->room;
    const uint16_t *steps = LB_AT(uint16_t, job->file, job->l->steps);
    const uint16_t *windows = LB_AT(uint16_t, job->file, job->l->index);
    const int8_t *w = LB_AT(int8_t, job->file, job->l->values);
    lbi_ints sums[LB_KEPT_SUMS];
    for (uint32_t first = 0, row = 0; row < rows; first = row) {
        size_t kept = 0;
        do {
            const size_t own = steps[row / LB_BLOCK];
            LB_NAME(lb_sparse_tiles)(narrow, count, own, windows, w + row % LB_BLOCK * 4,
                                     run->columns, sums + kept);
            row += LB_LANES, kept += room;
            if (row % LB_BLOCK == 0)
                windows += own * lb_windows(narrow), w += own * lb_step_bytes(narrow);
        } while (row < rows && kept + room <= LB_KEPT_SUMS);
        LB_NAME(lb_put_sums)(job, run, first, lb_min(row, rows), sums);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_sparse_run)(const lb_job *job, const lb_run_of_positions *run) {
    if (job->l->span == LB_NARROW) LB_NAME(lb_sparse_blocks)(1, run->count, job, run);
    else if (run->count == 1) LB_NAME(lb_sparse_blocks)(0, 1, job, run);
    else LB_NAME(lb_sparse_blocks)(0, run->count, job, run);
}

LB_KERNEL void LB_NAME(lb_finish_run)(const lb_job *job, lb_run_of_positions *run) {
    const uint32_t count = run->count, tile = count <= 2 ? 1 : count <= 4 ? 4 : LB_MOST_TILE;
    run->room = (count + tile - 1) & (0 - tile);
    LB_SCALAR for (uint32_t i = count; i < run->room; i++) run->columns[i] = run->columns[0];
    if (LB_IS(job->l, LB_INT_SPARSE)) LB_NAME(lb_sparse_run)(job, run);
    if (LB_IS(job->l, LB_INT_DENSE)) LB_NAME(lb_dense_run)(job, run);
    run->count = 0;
}

LB_TARGET LB_APART void LB_NAME(lb_int_convolve)(const lb_job *job) {
    const lb_int_layer layer = *job->l, *l = &layer; /* a copy, which no store aliases */
    const size_t each = l->to_float ? sizeof(float) : l->out_channels;
    const size_t apart = (size_t)l->stride * l->channels;
    const size_t phases_apart = l->dilation == 1 ? 0 : (size_t)lb_phase_length(l) * l->channels;
    lb_run_of_positions run;
    run.count = 0;
    for (size_t beat = 0; beat < job->beats; beat++) {
        uint8_t *stage = (uint8_t *)job->stage + beat * job->apart;
        int8_t *output = job->output + beat * job->apart;
        uint32_t phase = 0, place = 0; /* of output t's first input: as in lb_columns_at */
        LB_NAME(lb_stage_beat)(l, job->input + beat * job->in_apart, stage);
        for (uint32_t t = 0; t < l->out_length;) {
            const uint32_t at = run.count, count = lb_min(LB_RUN - at, l->out_length - t);
            const uint8_t **columns = run.columns + at;
            int8_t **outputs = run.outputs + at;
            if (l->dilation == 1) {
                LB_SCALAR for (size_t i = 0; i < count; i++, stage += apart, output += each)
                    columns[i] = stage, outputs[i] = output;
            } else {
                LB_SCALAR for (size_t i = 0; i < count; i++, output += each) {
                    columns[i] = stage + phase * phases_apart + (size_t)place * l->channels;
                    outputs[i] = output;
                    for (phase += l->stride; phase >= l->dilation; phase -= l->dilation) place++;
                }
            }
            t += count, run.count += count;
            if (run.count == LB_RUN) LB_NAME(lb_finish_run)(job, &run);
        }
    }
    if (run.count) LB_NAME(lb_finish_run)(job, &run);
}

