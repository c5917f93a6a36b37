/* The convolutions of geometry.h, around their kernels. The switches turn tiles into constants, so
 * that sums stay in registers. */

/* The `count` outputs from `start` on, whose inputs are staged. */
#ifndef LB_PART
#define LB_PART
typedef struct {
    const lb_layer *l;
    const void *weights, *stage;
    float *output; /* (out_channels, out_length), from `start` */
    uint32_t start, count;
} lb_part;
#endif

LB_KERNEL void LB_NAME(lb_slices)(uint32_t op, uint32_t tile, int int8, const lb_part *p) {
    const lb_layer *l = p->l;
    const uint32_t height = lb_height(op, tile), channels = l->out_channels, length = l->out_length;
    const uint16_t *rows = LB_AT(uint16_t, p->weights, l->rows);
    for (uint32_t start = 0; start < p->count; start += tile) {
        const uint16_t *steps = LB_AT(uint16_t, p->weights, l->steps);
        const uint16_t *index = LB_AT(uint16_t, p->weights, l->index);
        const int8_t *values = LB_AT(int8_t, p->weights, l->values);
        const void *x = (const char *)p->stage + start * (op == LB_INTEGER ? 1 : sizeof(float));
        const uint32_t count = lb_min(tile, p->count - start);
        float *output = p->output + start;
        for (uint32_t done = 0; done < channels; done += height, steps++) {
            const size_t entries = (size_t)*steps * height * lb_depth(op);
            float sums[LB_MAX_TILE];
            const int in_place = height == 1 && count == tile;
            float *into = in_place ? output + (size_t)rows[done] * length : sums;
            if (op == LB_INTEGER) LB_NAME(lb_integer_slice)(tile, *steps, index, values, x, into);
            else LB_NAME(lb_slice)(tile, int8, *steps, index, values, x, into);
            index += entries;
            values += entries * (int8 ? 1 : sizeof(float));
            if (in_place) continue;
            if (count == tile && done + height <= channels)
                LB_UNROLL for (uint32_t row = 0; row < height; row++)
                    memcpy(output + (size_t)rows[done + row] * length, sums + row * tile, 4 * tile);
            else
                for (uint32_t row = 0; row < lb_min(height, channels - done); row++)
                    memcpy(output + (size_t)rows[done + row] * length, sums + row * tile,
                           4 * count);
        }
    }
}

LB_KERNEL void LB_NAME(lb_float_slices)(uint32_t tile, const lb_part *p) {
    if (p->l->int8) LB_NAME(lb_slices)(LB_SPARSE, tile, 1, p);
    else LB_NAME(lb_slices)(LB_SPARSE, tile, 0, p);
}

LB_TARGET LB_APART void LB_NAME(lb_sparse)(const lb_part *p) {
    switch (p->l->tile) {
    case 1: LB_NAME(lb_float_slices)(1, p); break;
    case 2: LB_NAME(lb_float_slices)(2, p); break;
    case 4: LB_NAME(lb_float_slices)(4, p); break;
    case 8: LB_NAME(lb_float_slices)(8, p); break;
    case 16: LB_NAME(lb_float_slices)(16, p); break;
    case 32: LB_NAME(lb_float_slices)(32, p); break;
    default: LB_NAME(lb_float_slices)(64, p);
    }
}

LB_TARGET LB_APART void LB_NAME(lb_integer)(const lb_part *p) {
    switch (p->l->tile) {
    case 8: LB_NAME(lb_slices)(LB_INTEGER, 8, 1, p); break;
    case 16: LB_NAME(lb_slices)(LB_INTEGER, 16, 1, p); break;
    case 32: LB_NAME(lb_slices)(LB_INTEGER, 32, 1, p); break;
    default: LB_NAME(lb_slices)(LB_INTEGER, 64, 1, p);
    }
}

/* The taps with which `count` outputs from `start` on meet anything but zeros of the padding. */
LB_KERNEL lb_span LB_NAME(lb_live_taps)(const lb_layer *l, uint32_t start, uint32_t count) {
    const int32_t first = (int32_t)(start * l->stride) - (int32_t)l->padding;
    const int32_t last = first + (int32_t)((count - 1) * l->stride);
    lb_span taps = {0, (int32_t)l->taps};
    if (l->zero) return taps;
    taps.from = lb_inside(l, last, l->dilation, l->taps).from;
    taps.to = lb_inside(l, first, l->dilation, l->taps).to;
    return taps;
}

/* sums (positions, LB_BLOCK) -> `rows` lines of `count` outputs */
LB_KERNEL void LB_NAME(lb_unload_block)(uint32_t positions, uint32_t count, uint32_t rows,
                                        const float *restrict sums, size_t length, float *to) {
    float by_row[LB_SUMS * LB_WIDTH];
    LB_VECTORISE for (size_t row = 0; row < LB_BLOCK; row++)
        LB_UNROLL for (size_t t = 0; t < positions; t++)
            by_row[row * positions + t] = sums[t * LB_BLOCK + row];
    if (count == positions && rows == LB_BLOCK && length == positions)
        memcpy(to, by_row, 4 * positions * LB_BLOCK);
    else
        LB_NAME(lb_copy_lines)(rows, 4 * count, by_row, 4 * positions, to, 4 * length);
}

LB_KERNEL void LB_NAME(lb_blocks_at)(uint32_t positions, const lb_part *p) {
    const lb_layer *l = p->l;
    const size_t each = LB_BLOCK * (l->int8 && l->op != LB_QUADS ? 1 : 4);
    size_t first = 0; /* of the block's steps */
    for (uint32_t done = 0; done < l->out_channels; done += LB_BLOCK) {
        const int kept = l->op == LB_BLOCKS;
        const size_t steps = kept ? LB_AT(uint16_t, p->weights, l->steps)[done / LB_BLOCK]
                                  : (size_t)l->taps * lb_staged(l);
        const uint16_t *index = kept ? LB_AT(uint16_t, p->weights, l->index) + first : NULL;
        const char *values = LB_AT(char, p->weights, l->values) + first * each;
        for (uint32_t start = 0; start < p->count; start += positions) {
            const uint32_t count = lb_min(positions, p->count - start);
            const lb_span taps = LB_NAME(lb_live_taps)(l, p->start + start, count);
            const void *x = (const char *)p->stage + 4 * start;
            float sums[LB_SUMS * LB_WIDTH];
            if (l->op == LB_QUADS)
                LB_NAME(lb_quad_block)(positions, l, taps, (const int8_t *)values, x, sums);
            else if (l->int8)
                LB_NAME(lb_block)(positions, 1, l, taps, steps, index, values, x, sums);
            else
                LB_NAME(lb_block)(positions, 0, l, taps, steps, index, values, x, sums);
            LB_NAME(lb_unload_block)(positions, count, lb_min(LB_BLOCK, l->out_channels - done),
                                     sums, l->out_length,
                                     p->output + (size_t)done * l->out_length + start);
        }
        first += steps;
    }
}

LB_TARGET LB_APART void LB_NAME(lb_along_channels)(const lb_part *p) {
    const uint32_t most = LB_SUMS * LB_WIDTH / LB_BLOCK, positions = lb_min(p->l->tile, most);
    if (positions == 1) LB_NAME(lb_blocks_at)(1, p);
    else if (most > 2 && positions == 2) LB_NAME(lb_blocks_at)(2, p);
    else if (most > 4 && positions == 4) LB_NAME(lb_blocks_at)(lb_min(4, most), p);
    else LB_NAME(lb_blocks_at)(most, p);
}

/* `across` vectors of outputs from `start` on, of the rows from `done` on. */
LB_KERNEL void LB_NAME(lb_lines_at)(uint32_t across, uint32_t done, uint32_t start,
                                    const lb_part *p) {
    const lb_layer *l = p->l;
    const uint32_t rows = lb_min(LB_ROWS, l->out_channels - done);
    const uint32_t count = lb_min(across * LB_WIDTH, p->count - start);
    const size_t each = l->int8 && l->op == LB_LINES ? 1 : 4;
    const int8_t *values =
        LB_AT(int8_t, p->weights, l->values + each * done * l->taps * lb_staged(l));
    const void *x = (const char *)p->stage + 4 * start;
    const int whole = rows == LB_ROWS && count == across * LB_WIDTH;
    float sums[LB_ROWS * LB_LINE * LB_WIDTH];
    float *to = p->output + (size_t)done * l->out_length + start;
    float *into = whole ? to : sums;
    const size_t apart = whole ? l->out_length : across * LB_WIDTH;
    lbv_floats sum[LB_ROWS * LB_LINE];
    if (across <= LB_QUAD_LINE && l->op == LB_QUAD_LINES)
        LB_NAME(lb_quad_lines)(across, l, values, x, sum);
    else if (l->int8) LB_NAME(lb_lines)(across, 1, l, values, x, sum);
    else LB_NAME(lb_lines)(across, 0, l, values, x, sum);
    LB_UNROLL for (uint32_t i = 0; i < LB_ROWS * across; i++)
        lbv_store(into + i / across * apart + i % across * LB_WIDTH, sum[i]);
    if (!whole)
        LB_NAME(lb_copy_lines)(rows, 4 * count, sums, 4 * apart, to, 4 * (size_t)l->out_length);
}

LB_TARGET LB_APART void LB_NAME(lb_along_time)(const lb_part *p) {
    const uint32_t most = p->l->op == LB_QUAD_LINES ? LB_QUAD_LINE : LB_LINE;
    for (uint32_t done = 0; done < p->l->out_channels; done += LB_ROWS)
        for (uint32_t start = 0, across; start < p->count; start += across * LB_WIDTH) {
            const uint32_t left = lb_groups(p->count - start, LB_WIDTH);
            across = left == 4 ? 2 : lb_min(left, most); /* one vector alone is the slowest */
            if (across == 1) LB_NAME(lb_lines_at)(1, done, start, p);
            else if (LB_LINE > 2 && across == 2) LB_NAME(lb_lines_at)(2, done, start, p);
            else LB_NAME(lb_lines_at)(LB_LINE, done, start, p);
        }
}

/* input (channels, length) -> output (out_channels, out_length) */
LB_TARGET static void LB_NAME(lb_convolve)(const lb_layer *l, const void *weights,
                                           const void *input, char *stage, float *output) {
    const size_t size = l->op == LB_INTEGER ? 1 : 4;
    uint8_t *behind = (uint8_t *)stage + (size_t)lb_whole_stage(l) * size;
    lb_part p;
    if (lb_in_quads(l)) input = LB_NAME(lb_round_to_quads)(l, input, behind);
    if (l->op == LB_INTEGER) LB_NAME(lb_round)(l, input, behind), input = behind;
    p.l = l, p.weights = weights;
    for (p.start = 0; p.start < l->out_length; p.start += l->span) {
        p.stage = LB_NAME(lb_stage)(size, l, p.start, input, stage);
        p.output = output + p.start, p.count = lb_min(l->span, l->out_length - p.start);
        switch (l->op) {
        case LB_SPARSE: LB_NAME(lb_sparse)(&p); break;
        case LB_INTEGER: LB_NAME(lb_integer)(&p); break;
        case LB_LINES:
        case LB_QUAD_LINES: LB_NAME(lb_along_time)(&p); break;
        default: LB_NAME(lb_along_channels)(&p);
        }
    }
}
