/* Whether a layer stays inside the weights file and the scratch. A part of check.h. */

#include "sizes.h"

#define LB_MAX_SIDE (1u << 20) /* of a count of channels or a length */
#define LB_MAX_STEP (1u << 10) /* of a stride or a dilation */

static int lb_between(uint64_t value, uint64_t most) { return value >= 1 && value <= most; }

static int lb_in_file(const lb_header *h, uint32_t offset, uint64_t bytes) {
    return offset % 4 == 0 && offset >= sizeof *h && offset + bytes <= h->size;
}

static int lb_in_tensors(const lb_model *m, uint32_t place, uint64_t size) {
    return place + size <= m->stage;
}

static int lb_apart(uint32_t a, uint64_t a_size, uint32_t b, uint64_t b_size) {
    return a + a_size <= b || b + b_size <= a;
}

static int lb_rows_fit(const lb_header *h, const lb_layer *l) {
    if (!lb_in_file(h, l->rows, 2ull * l->out_channels)) return 0;
    for (uint32_t i = 0; i < l->out_channels; i++)
        if (LB_AT(uint16_t, h, l->rows)[i] >= l->out_channels) return 0;
    return 1;
}

/* A step has `places` indices, each with `each` values. */
static int lb_slices_fit(const lb_header *h, const lb_layer *l, uint32_t height, uint32_t places,
                         uint32_t each) {
    const uint64_t room = lb_whole_stage(l), read = lb_groups(l->span, l->tile) * l->tile;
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

static int lb_lookup_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t tables = ((uint64_t)l->taps * l->channels + LB_TABLE - 1) / LB_TABLE;
    const uint64_t counts = tables * lb_blocks(l) * LB_BLOCK;
    uint64_t read = LB_OVERREAD;
    if (l->dilation != 1 || !lb_in_file(h, l->steps, counts)) return 0;
    for (size_t i = 0; i < counts; i++) read += 4u * LB_AT(uint8_t, h, l->steps)[i];
    return lb_in_file(h, l->index, read) && lb_in_file(h, l->values, read);
}

static int lb_shuffle_fits(const lb_header *h, const lb_layer *l) {
    const uint64_t counts = (uint64_t)l->taps * lb_blocks(l) * (LB_BLOCK / LB_GROUP);
    uint64_t pairs = 0;
    if (!lb_in_file(h, l->steps, 2 * counts)) return 0;
    for (size_t i = 0; i < counts; i++) {
        const uint64_t end = pairs + LB_AT(uint16_t, h, l->steps)[i];
        uint32_t window = 0;
        if (!lb_in_file(h, l->index, 2 * end)) return 0;
        for (size_t step = 2 * pairs; step < 2 * end; step++)
            window += LB_AT(uint8_t, h, l->index)[step];
        if (window > l->channels) return 0;
        pairs = end;
    }
    return lb_in_file(h, l->values, pairs * 6 * LB_GROUP);
}

static int lb_dense_fits(const lb_header *h, const lb_layer *l, uint32_t height) {
    const uint64_t rows = lb_groups(l->out_channels, height) * height;
    const uint64_t each = l->int8 && !lb_in_quads(l) ? 1 : 4;
    return lb_in_file(h, l->values, rows * l->taps * lb_staged(l) * each);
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
    case LB_DENSE:
    case LB_QUADS: return lb_dense_fits(h, l, LB_BLOCK);
    case LB_LINES:
    case LB_QUAD_LINES: return lb_dense_fits(h, l, LB_ROWS);
    case LB_BLOCKS: return lb_slices_fit(h, l, LB_BLOCK, 1, LB_BLOCK);
    case LB_SPARSE:
    case LB_INTEGER: {
        const uint32_t height = lb_height(l->op, l->tile);
        return lb_rows_fit(h, l) && lb_slices_fit(h, l, height, height * lb_depth(l->op), 1);
    }
    case LB_LOOKUP: return lb_rows_fit(h, l) && lb_lookup_fits(h, l);
    case LB_SHUFFLE: return lb_rows_fit(h, l) && lb_shuffle_fits(h, l);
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
    const uint64_t room = 4ull * (m->scratch - m->stage), in = (uint64_t)l->channels * l->length;
    const int along_time = l->op == LB_LINES || l->op == LB_QUAD_LINES;
    if (l->zero > 255 || l->mirrored > (l->op == LB_INTEGER)) return 0;
    if (l->op == LB_LOOKUP || l->op == LB_SHUFFLE)
        return lb_sums_size(l) + lb_padded_size(l) + in <= room;
    if (!lb_between(l->tile, LB_MAX_TILE) || (l->tile & (l->tile - 1)) ||
        !lb_between(l->span, LB_MAX_SIDE) || (along_time && l->tile < 16))
        return 0;
    if (l->op == LB_INTEGER)
        return l->tile >= 8 && l->int8 && lb_whole_stage(l) + in + LB_OVERREAD <= room;
    if (lb_in_quads(l))
        return 4 * lb_stage_size(l) + 8ull * lb_staged(l) * l->length + 4 * l->tile <= room;
    return 4 * lb_stage_size(l) <= room;
}

static int lb_shapes_fit(const lb_model *m, const lb_layer *l) {
    const uint64_t inner = l->length / l->taps, units = l->span;
    if (l->op >= LB_DENSE && l->op <= LB_QUAD_LINES) return lb_stage_fits(m, l);
    if (l->op == LB_MOVES || l->op == LB_PRODUCT) return lb_moves_fit(m, l);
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
    /* These bounds also keep the kernels' 32-bit positions from overflowing. */
    if (!lb_between(l->channels, LB_MAX_SIDE) || !lb_between(l->out_channels, LB_MAX_SIDE) ||
        !lb_between(l->length, LB_MAX_SIDE) || !lb_between(l->out_length, LB_MAX_SIDE) ||
        !lb_between(l->stride, LB_MAX_STEP) || !lb_between(l->dilation, LB_MAX_STEP) ||
        !lb_between((uint64_t)l->taps * l->dilation, LB_MAX_SIDE) || l->padding > LB_MAX_SIDE)
        return 0;
    if (!lb_in_tensors(m, l->input, in) || !lb_in_tensors(m, l->output, out) ||
        (l->op != LB_MOVES && l->op != LB_PRODUCT && !lb_apart(l->input, in, l->output, out)))
        return 0;
    if (l->residual != LB_NONE &&
        !(lb_in_tensors(m, l->residual, out) && lb_apart(l->residual, out, l->output, out)))
        return 0;
    return l->function <= LB_SQRT && lb_shapes_fit(m, l);
}
