/* Whether a layer of floats stays inside the weights file and the scratch. A part of check.h. */

#include "../float/geometry.h"
#include "bounds.h"

static int lb_rows_fit(const lb_header *h, const lb_layer *l) {
    if (!lb_in_file(h, l->rows, 2ull * l->out_channels)) return 0;
    for (uint32_t i = 0; i < l->out_channels; i++)
        if (LB_AT(uint16_t, h, l->rows)[i] >= l->out_channels) return 0;
    return 1;
}

/* A step has `places` indices, each with `each` values. */
static int lb_slices_fit(const lb_header *h, const lb_layer *l, uint32_t height, uint32_t places,
                         uint32_t each) {
    const uint64_t room = lb_stage_size(l), read = lb_groups(l->span, l->tile) * l->tile;
    const uint32_t slices = lb_groups(l->out_channels, height);
    uint64_t entries = 0;
    if (!lb_in_file(h, l->steps, 2ull * slices)) return 0;
    for (uint32_t i = 0; i < slices; i++) entries += LB_AT(uint16_t, h, l->steps)[i];
    entries *= places;
    if (!lb_in_file(h, l->index, 2 * entries) ||
        !lb_in_file(h, l->values, entries * each * (l->int8 ? 1 : 4) + LB_OVERREAD))
        return 0;
    for (size_t i = 0; i < entries; i++)
        if (LB_AT(uint16_t, h, l->index)[i] + read > room) return 0;
    return 1;
}

static int lb_dense_fits(const lb_header *h, const lb_layer *l, uint32_t height) {
    const uint64_t rows = lb_groups(l->out_channels, height) * height;
    return lb_in_file(h, l->values, rows * l->taps * l->channels * (l->int8 ? 1 : 4));
}

static int lb_recurrence_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t rows = (uint64_t)lb_groups(l->span, LB_BLOCK) * LB_BLOCK * l->taps;
    return lb_in_file(h, l->rows, 8 * rows) &&
           lb_in_file(h, l->values, rows * l->span * (l->int8 ? 1 : 4));
}

static int lb_gather_fits(const lb_header *h, const lb_layer *l, uint64_t count) {
    if (!lb_in_file(h, l->index, 4 * count)) return 0;
    for (size_t i = 0; i < count; i++)
        if (LB_AT(uint32_t, h, l->index)[i] >= l->taps) return 0;
    return 1;
}

/* Of a layer whose places fit. */
static int lb_arrays_fit(const lb_header *h, const lb_layer *l) {
    if (l->affine != LB_NONE && !lb_in_file(h, l->affine, 8ull * l->out_channels)) return 0;
    switch (l->op) {
    case LB_DENSE: return lb_dense_fits(h, l, LB_BLOCK);
    case LB_LINES: return lb_dense_fits(h, l, LB_ROWS);
    case LB_BLOCKS: return lb_slices_fit(h, l, LB_BLOCK, 1, LB_BLOCK);
    case LB_SPARSE:
        return lb_rows_fit(h, l) && lb_slices_fit(h, l, lb_height(l->tile), lb_height(l->tile), 1);
    case LB_GATHER: return lb_gather_fits(h, l, l->span);
    case LB_RESAMPLE:
        return lb_gather_fits(h, l, (uint64_t)l->stride * l->span) &&
               lb_in_file(h, l->values, 4ull * l->stride * l->span);
    case LB_LSTM:
    case LB_GRU:
    case LB_GRU_RESET_FIRST: return lb_recurrence_fits(h, l);
    default: return 1;
    }
}

static int lb_operand_fits(const lb_model *m, const int32_t *counts, const lb_operand *operand) {
    const int constant = operand->place >= LB_IN_FILE;
    int64_t first = (int64_t)(operand->place & ~LB_IN_FILE) + operand->start, last = first;
    for (int i = 0; i < 4; i++) {
        const int64_t across = (int64_t)(counts[i] - 1) * operand->strides[i];
        *(across < 0 ? &first : &last) += across;
    }
    return first >= 0 && last < (constant ? m->file->size / 4 : m->stage);
}

static int lb_moves_fit(const lb_model *m, const lb_layer *l) {
    if (!lb_in_file(m->file, l->values, (uint64_t)l->taps * sizeof(lb_move))) return 0;
    for (uint32_t index = 0; index < l->taps; index++) {
        uint64_t size = 1;
        lb_move move;
        lb_read_move(m, l, index, &move);
        for (int i = 0; i < 4; i++) {
            const int summed = l->op == LB_PRODUCT && i == 2;
            const uint32_t count = (uint32_t)move.counts[i];
            if (!(summed ? lb_between(count, LB_MAX_SIDE) : lb_between(size *= count, m->stage)))
                return 0;
        }
        if (l->op == LB_PRODUCT && (move.to.strides[3] != 1 || move.b.strides[3] != 1)) return 0;
        if (move.to.place != l->output || !lb_operand_fits(m, move.counts, &move.to) ||
            !lb_operand_fits(m, move.counts, &move.a) || !lb_operand_fits(m, move.counts, &move.b))
            return 0;
    }
    return 1;
}

static int lb_stage_fits(const lb_model *m, const lb_layer *l) {
    if (!lb_between(l->tile, LB_MAX_TILE) || (l->tile & (l->tile - 1)) ||
        !lb_between(l->span, LB_MAX_SIDE) || (l->op == LB_LINES && l->tile < 16))
        return 0;
    return lb_stage_size(l) <= m->scratch - m->stage;
}

static int lb_shapes_fit(const lb_model *m, const lb_layer *l) {
    const uint64_t inner = l->length / l->taps, units = l->span;
    if (LB_IS(l, LB_DENSE) || LB_IS(l, LB_SPARSE) || LB_IS(l, LB_BLOCKS) || LB_IS(l, LB_LINES))
        return lb_stage_fits(m, l);
    if (LB_IS(l, LB_MOVES) || LB_IS(l, LB_PRODUCT)) return lb_moves_fit(m, l);
    if (l->channels != l->out_channels) return 0;
    switch (l->op) {
    case LB_MAP: return l->length == l->out_length;
    case LB_MAX_POOL:
    case LB_MEAN_POOL: return 1;
    case LB_SUM:
    case LB_MEAN:
    case LB_LARGEST: return l->length == l->taps * inner && l->out_length == inner;
    case LB_SOFTMAX: return l->length == l->taps * inner && l->out_length == l->length;
    case LB_NORMALISE: /* its taps, and so the size of its rows, may depend on the beat's length */
        return l->length == l->taps * inner && l->out_length == l->length &&
               lb_in_file(m->file, l->values, 4) &&
               (l->rows == LB_NONE || lb_in_file(m->file, l->rows, 8ull * l->taps));
    case LB_TOP:
    case LB_GATHER:
    case LB_RESAMPLE:
        return l->length == l->taps * inner && l->out_length == l->span * inner &&
               (l->op != LB_TOP || l->span <= l->taps);
    case LB_LSTM:
    case LB_GRU:
    case LB_GRU_RESET_FIRST:
        return l->taps == (l->op == LB_LSTM ? 4u : 3u) && l->channels == 1 && units &&
               l->out_length % units == 0 && inner == l->out_length &&
               m->stage + 2 * units <= m->scratch;
    default: return 0;
    }
}

static int lb_places_fit(const lb_model *m, const lb_layer *l) {
    const uint64_t in = (uint64_t)l->channels * l->length;
    const uint64_t out = (uint64_t)l->out_channels * l->out_length;
    if (!lb_in_tensors(m, l->input, in) || !lb_in_tensors(m, l->output, out) ||
        (l->op != LB_MOVES && l->op != LB_PRODUCT && !lb_apart(l->input, in, l->output, out)))
        return 0;
    if (l->residual != LB_NONE &&
        !(lb_in_tensors(m, l->residual, out) && lb_apart(l->residual, out, l->output, out)))
        return 0;
    return l->function <= LB_SQRT && lb_shapes_fit(m, l);
}
