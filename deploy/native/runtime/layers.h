/* The layers, around the kernels. Included once for each instruction set, with LB_ISA and
 * LB_TARGET defined, so that the compiler vectorises these plain loops for it too.
 * The switches turn lengths into constants: most layers are too short to pay for a loop. */

LB_TARGET LB_INLINE float LB_NAME(lb_clamp)(float x, float low, float high) {
    x = x > low ? x : low;
    return x < high ? x : high;
}

/* input (channels, length) -> the same as bytes */
LB_TARGET static void LB_NAME(lb_round)(const lb_layer *l, const float *restrict input,
                                        uint8_t *restrict bytes) {
    const size_t size = (size_t)l->channels * l->length;
    const float per_unit = l->per_unit, offset = (float)l->zero + 0.5f;
    for (size_t i = 0; i < size; i++)
        bytes[i] = (uint8_t)(int32_t)LB_NAME(lb_clamp)(input[i] * per_unit + offset, 0, 255);
}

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
                for (size_t i = 0; i < count; i++) memcpy(to + i * size, from + i * stride * size, size);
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
                memcpy(output + (size_t)rows[done + row] * length, sums + row * tile, count * sizeof(float));
        }
    }
}

/* As lb_sparse. */
LB_TARGET LB_INLINE void LB_NAME(lb_dense)(uint32_t tile, int int8, const lb_layer *l,
                                           const void *weights, const float *stage, float *output,
                                           uint32_t count) {
    const uint32_t positions = lb_min(tile, LB_NAME(lb_positions));
    const size_t row_bytes = (size_t)l->taps * l->channels * (int8 ? 1 : sizeof(float));
    for (uint32_t done = 0; done < l->out_channels; done += LB_BLOCK)
        for (uint32_t start = 0; start < count; start += positions) {
            const char *values = LB_AT(char, weights, l->values) + done * row_bytes;
            const uint32_t valid = lb_min(positions, count - start);
            float sums[LB_NAME(lb_positions) * LB_BLOCK];
            LB_NAME(lb_block)(positions, int8, l, values, stage + start, sums);
            for (uint32_t row = 0; row < lb_min(LB_BLOCK, l->out_channels - done); row++) {
                float *to = output + (size_t)(done + row) * l->out_length + start;
                for (uint32_t t = 0; t < valid; t++) to[t] = sums[t * LB_BLOCK + row];
            }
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

/* bytes (groups, 4, length) -> stage (groups, length, 4) */
LB_TARGET LB_INLINE void LB_NAME(lb_interleave)(size_t length, size_t groups,
                                                const uint8_t *restrict bytes,
                                                uint8_t *restrict stage) {
    for (size_t g = 0; g < groups; g++)
        for (size_t t = 0; t < length; t++)
            for (size_t c = 0; c < 4; c++) stage[(g * length + t) * 4 + c] = bytes[(g * 4 + c) * length + t];
}

/* sums (count, LB_BITMAP_ROWS) -> `count` positions of output (rows, length) */
LB_TARGET LB_INLINE void LB_NAME(lb_unload)(size_t rows, size_t count, size_t length,
                                            const uint32_t *restrict sums, float *restrict output) {
    for (size_t row = 0; row < rows; row++)
        for (size_t t = 0; t < count; t++)
            output[row * length + t] = (float)(int32_t)sums[t * LB_BITMAP_ROWS + row];
}

/* input (channels, length) -> output (out_channels, out_length) */
LB_TARGET static void LB_NAME(lb_bitmap)(const lb_layer *l, const void *weights, lb_bitmap_tap *add,
                                         const float *input, uint8_t *stage, float *output) {
    const size_t groups = lb_groups(l), length = l->length, outputs = l->out_length;
    uint8_t *rounded = stage + 4 * groups * length;
    LB_NAME(lb_round)(l, input, rounded);
    memset(rounded + l->channels * length, 0, (4 * groups - l->channels) * length);
    switch (length) {
    case 1: LB_NAME(lb_interleave)(1, groups, rounded, stage); break;
    case 2: LB_NAME(lb_interleave)(2, groups, rounded, stage); break;
    case 4: LB_NAME(lb_interleave)(4, groups, rounded, stage); break;
    case 8: LB_NAME(lb_interleave)(8, groups, rounded, stage); break;
    default: LB_NAME(lb_interleave)(length, groups, rounded, stage);
    }
    for (uint32_t start = 0; start < outputs; start += LB_BITMAP_TILE) {
        const uint32_t count = lb_min(LB_BITMAP_TILE, l->out_length - start);
        const char *masks = LB_AT(char, weights, l->index);
        const int8_t *values = LB_AT(int8_t, weights, l->values);
        for (uint32_t done = 0; done < l->out_channels; done += LB_BITMAP_ROWS) {
            const uint32_t rows = lb_min(LB_BITMAP_ROWS, l->out_channels - done);
            float *to = output + done * outputs + start;
            uint32_t sums[LB_BITMAP_TILE * LB_BITMAP_ROWS];
            memset(sums, 0, count * LB_BITMAP_ROWS * sizeof *sums);
            for (uint32_t tap = 0; tap < l->taps; tap++, masks += 16 * groups) {
                const int32_t first = (int32_t)(start * l->stride + tap * l->dilation) - (int32_t)l->padding;
                const lb_span span = lb_inside(l, first, count);
                const uint32_t met = (uint32_t)(span.to - span.from);
                const uint8_t *x = met ? stage + 4 * (first + span.from * (int32_t)l->stride) : stage;
                values = add(met, l, masks, values, x, sums + span.from * LB_BITMAP_ROWS);
            }
            switch (rows == LB_BITMAP_ROWS ? outputs : 0) {
            case 1: LB_NAME(lb_unload)(LB_BITMAP_ROWS, 1, 1, sums, to); break;
            case 2: LB_NAME(lb_unload)(LB_BITMAP_ROWS, 2, 2, sums, to); break;
            case 4: LB_NAME(lb_unload)(LB_BITMAP_ROWS, 4, 4, sums, to); break;
            case 8: LB_NAME(lb_unload)(LB_BITMAP_ROWS, 8, 8, sums, to); break;
            default: LB_NAME(lb_unload)(rows, count, outputs, sums, to);
            }
        }
    }
}

/* input (channels, length) -> output (channels, out_length). A mean counts padding as zeros. */
LB_TARGET static void LB_NAME(lb_pool)(const lb_layer *l, const float *restrict input,
                                       float *restrict output) {
    const int largest = l->op == LB_MAX_POOL;
    const float share = 1.0f / (float)l->taps;
    const size_t channels = l->channels, stride = l->stride;
    for (size_t i = 0; i < channels * l->out_length; i++) output[i] = largest ? -FLT_MAX : 0;
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const int32_t first = (int32_t)(tap * l->dilation) - (int32_t)l->padding;
        const lb_span span = lb_inside(l, first, l->out_length);
        const size_t count = (size_t)(span.to - span.from);
        for (size_t c = 0; count && c < channels; c++) {
            const float *x = input + c * l->length + (first + span.from * (int32_t)stride);
            float *y = output + c * l->out_length + span.from;
            if (!largest)
                for (size_t i = 0; i < count; i++) y[i] += share * x[i * stride];
            else if (stride == 1)
                for (size_t i = 0; i < count; i++) y[i] = x[i] > y[i] ? x[i] : y[i];
            else
                for (size_t i = 0; i < count; i++) y[i] = x[i * stride] > y[i] ? x[i * stride] : y[i];
        }
    }
}

/* x (channels, length), in place */
LB_TARGET LB_INLINE void LB_NAME(lb_affine)(size_t length, size_t channels,
                                            const float *restrict scale,
                                            const float *restrict shift, float *restrict x) {
    for (size_t c = 0; c < channels; c++)
        for (size_t t = 0; t < length; t++) x[c * length + t] = x[c * length + t] * scale[c] + shift[c];
}

/* All that follows a layer's op, on x (out_channels, out_length) in place. */
LB_TARGET static void LB_NAME(lb_finish)(const lb_layer *l, const void *weights,
                                         const float *restrict residual, float *restrict x) {
    const size_t channels = l->out_channels, size = channels * l->out_length;
    const float low = l->low, high = l->high, sum_low = l->sum_low, sum_high = l->sum_high;
    if (l->affine != LB_NONE) {
        const float *scale = LB_AT(float, weights, l->affine), *shift = scale + channels;
        switch (l->out_length) {
        case 1: LB_NAME(lb_affine)(1, channels, scale, shift, x); break;
        case 2: LB_NAME(lb_affine)(2, channels, scale, shift, x); break;
        case 4: LB_NAME(lb_affine)(4, channels, scale, shift, x); break;
        case 8: LB_NAME(lb_affine)(8, channels, scale, shift, x); break;
        default: LB_NAME(lb_affine)(l->out_length, channels, scale, shift, x);
        }
    }
    if (residual)
        for (size_t i = 0; i < size; i++)
            x[i] = LB_NAME(lb_clamp)(LB_NAME(lb_clamp)(x[i], low, high) + residual[i], sum_low,
                                     sum_high);
    else if (low > -FLT_MAX || high < FLT_MAX)
        for (size_t i = 0; i < size; i++) x[i] = LB_NAME(lb_clamp)(x[i], low, high);
}

LB_TARGET static void LB_NAME(lb_layers)(const void *weights, lb_bitmap_tap *tap, float *scratch) {
    const lb_header *header = LB_AT(lb_header, weights, 0);
    const lb_layer *l = LB_AT(lb_layer, weights, sizeof *header);
    for (uint32_t left = header->layers; left; left--, l++) {
        const float *input = scratch + l->input;
        float *output = scratch + l->output;
        if (l->op == LB_MAP)
            memcpy(output, input, (size_t)l->channels * l->length * sizeof(float));
        else if (l->op == LB_BITMAP)
            LB_NAME(lb_bitmap)(l, weights, tap, input, (uint8_t *)(scratch + header->stage), output);
        else if (l->op >= LB_DENSE)
            LB_NAME(lb_convolve)(l, weights, input, scratch + header->stage, output);
        else
            LB_NAME(lb_pool)(l, input, output);
        LB_NAME(lb_finish)(l, weights, l->residual == LB_NONE ? NULL : scratch + l->residual, output);
    }
}

#undef LB_ISA
#undef LB_TARGET
