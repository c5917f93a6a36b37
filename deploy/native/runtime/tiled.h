/* The dense, block, sparse and integer convolutions around their kernels. A part of layers.h. */

/* input (channels, length) -> stage (channels, phases, pitch), for the outputs from `start` on.
 * Both hold floats or both bytes: `size` is that of one. */
LB_TARGET LB_INLINE void LB_NAME(lb_stage)(uint32_t tile, size_t size, const lb_layer *l,
                                           uint32_t start, const char *restrict input,
                                           char *restrict stage) {
    const size_t phases = lb_phases(l), pitch = lb_pitch(l), stride = l->stride;
    const size_t channels = l->channels, length = l->length;
    memset(stage, size == 1 ? (int)l->zero : 0, channels * phases * pitch * size);
    for (size_t phase = 0; phase < phases; phase++) {
        const int32_t first = (int32_t)(start * stride + phase) - (int32_t)l->padding;
        const lb_span span = lb_inside(l, first, (uint32_t)pitch);
        const size_t count = (size_t)(span.to - span.from);
        for (size_t c = 0; count && c < channels; c++) {
            const char *from = input + (c * length + (first + span.from * (int32_t)stride)) * size;
            char *to = stage + ((c * phases + phase) * pitch + span.from) * size;
            if (stride == 1 && count == tile)
                memcpy(to, from, tile * size);
            else if (stride == 1)
                memcpy(to, from, count * size);
            else if (stride == 2 && count == tile)
                for (size_t i = 0; i < tile; i++) memcpy(to + i * size, from + 2 * i * size, size);
            else
                for (size_t i = 0; i < count; i++)
                    memcpy(to + i * size, from + i * stride * size, size);
        }
    }
}

/* stage -> `count` positions of every channel of output (out_channels, out_length) */
LB_TARGET LB_INLINE void LB_NAME(lb_sparse)(uint32_t op, uint32_t tile, int int8,
                                            const lb_layer *l, const void *weights,
                                            const void *stage, float *output, uint32_t count) {
    const uint32_t height = lb_height(op, tile), channels = l->out_channels, length = l->out_length;
    const uint16_t *rows = LB_AT(uint16_t, weights, l->rows);
    const uint16_t *steps = LB_AT(uint16_t, weights, l->steps);
    const uint16_t *index = LB_AT(uint16_t, weights, l->index);
    const int8_t *values = LB_AT(int8_t, weights, l->values);
    for (uint32_t done = 0; done < channels; done += height, steps++) {
        const size_t entries = (size_t)*steps * height * lb_depth(op);
        float sums[LB_MAX_TILE];
        if (op == LB_INTEGER)
            LB_NAME(lb_integer_slice)(tile, *steps, index, values, stage, sums);
        else
            LB_NAME(lb_slice)(tile, int8, *steps, index, values, stage, sums);
        index += entries;
        values += entries * (int8 ? 1 : sizeof(float));
        if (count == tile && done + height <= channels) {
            LB_UNROLL for (uint32_t row = 0; row < height; row++) {
                float *to = output + (size_t)rows[done + row] * length;
                memcpy(to, sums + row * tile, tile * sizeof(float));
            }
        } else {
            for (uint32_t row = 0; row < lb_min(height, channels - done); row++)
                memcpy(output + (size_t)rows[done + row] * length, sums + row * tile,
                       count * sizeof(float));
        }
    }
}

/* As lb_sparse, for LB_DENSE and LB_BLOCKS. */
LB_TARGET LB_INLINE void LB_NAME(lb_dense)(uint32_t tile, int int8, const lb_layer *l,
                                           const void *weights, const float *stage, float *output,
                                           uint32_t count) {
    const uint32_t positions = lb_min(tile, LB_NAME(lb_positions));
    const int blocks = l->op == LB_BLOCKS;
    size_t first = 0; /* of the slice's steps */
    for (uint32_t done = 0; done < l->out_channels; done += LB_BLOCK) {
        const size_t steps = blocks ? LB_AT(uint16_t, weights, l->steps)[done / LB_BLOCK]
                                    : (size_t)l->taps * l->channels;
        const char *values = LB_AT(char, weights, l->values) + first * LB_BLOCK * (int8 ? 1 : 4);
        for (uint32_t start = 0; start < count; start += positions) {
            const uint32_t valid = lb_min(positions, count - start);
            float sums[LB_NAME(lb_positions) * LB_BLOCK];
            if (blocks) {
                const uint16_t *index = LB_AT(uint16_t, weights, l->index) + first;
                LB_NAME(lb_kept_blocks)(positions, int8, steps, index, values, stage + start, sums);
            } else {
                LB_NAME(lb_block)(positions, int8, l, values, stage + start, sums);
            }
            for (uint32_t row = 0; row < lb_min(LB_BLOCK, l->out_channels - done); row++) {
                float *to = output + (size_t)(done + row) * l->out_length + start;
                for (uint32_t t = 0; t < valid; t++) to[t] = sums[t * LB_BLOCK + row];
            }
        }
        first += steps;
    }
}

/* input (channels, length) -> output (out_channels, out_length) */
LB_TARGET LB_INLINE void LB_NAME(lb_tiles)(uint32_t tile, const lb_layer *l, const void *weights,
                                           const float *input, float *stage, float *output) {
    /* A pointwise layer of exactly one tile finds its input laid out as the stage would be. */
    const int staged = !(l->taps == 1 && l->stride == 1 && l->padding == 0 && l->length == tile &&
                         l->out_length == tile);
    const float *x = staged ? stage : input;
    const int integer = tile >= 8 && l->op == LB_INTEGER;
    uint8_t *rounded = (uint8_t *)stage + (size_t)l->channels * lb_phases(l) * lb_pitch(l);
    if (integer) LB_NAME(lb_round)(l, input, rounded);
    for (uint32_t start = 0; start < l->out_length; start += tile) {
        const uint32_t count = lb_min(tile, l->out_length - start);
        if (integer)
            LB_NAME(lb_stage)(tile, 1, l, start, (const char *)rounded, (char *)stage);
        else if (staged)
            LB_NAME(lb_stage)(tile, sizeof(float), l, start, (const char *)input, (char *)stage);
        if (integer)
            LB_NAME(lb_sparse)(LB_INTEGER, tile, 1, l, weights, stage, output + start, count);
        else if (l->op == LB_SPARSE && l->int8)
            LB_NAME(lb_sparse)(LB_SPARSE, tile, 1, l, weights, x, output + start, count);
        else if (l->op == LB_SPARSE)
            LB_NAME(lb_sparse)(LB_SPARSE, tile, 0, l, weights, x, output + start, count);
        else if (l->int8)
            LB_NAME(lb_dense)(tile, 1, l, weights, x, output + start, count);
        else
            LB_NAME(lb_dense)(tile, 0, l, weights, x, output + start, count);
    }
}

LB_TARGET static void LB_NAME(lb_convolve)(const lb_layer *l, const void *weights,
                                           const float *input, float *stage, float *output) {
    switch (l->tile) {
    case 1: LB_NAME(lb_tiles)(1, l, weights, input, stage, output); break;
    case 2: LB_NAME(lb_tiles)(2, l, weights, input, stage, output); break;
    case 4: LB_NAME(lb_tiles)(4, l, weights, input, stage, output); break;
    case 8: LB_NAME(lb_tiles)(8, l, weights, input, stage, output); break;
    case 16: LB_NAME(lb_tiles)(16, l, weights, input, stage, output); break;
    case 32: LB_NAME(lb_tiles)(32, l, weights, input, stage, output); break;
    default: LB_NAME(lb_tiles)(64, l, weights, input, stage, output);
    }
}
