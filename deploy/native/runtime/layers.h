/* The layers, around the kernels. Included once for each instruction set, with LB_ISA and
 * LB_TARGET defined, so that the compiler vectorises these plain loops for it too.
 * The switches turn lengths into constants: most layers are too short to pay for a loop. */

/* input (channels, length) -> stage (channels, phases, pitch), for the outputs from `start` on */
LB_TARGET LB_INLINE void LB_NAME(lb_stage)(uint32_t tile, const lb_layer *l, uint32_t start,
                                           const float *restrict input, float *restrict stage) {
    const size_t phases = lb_phases(l), pitch = lb_pitch(l), stride = l->stride;
    const size_t channels = l->channels, length = l->length;
    memset(stage, 0, channels * phases * pitch * sizeof(float));
    for (size_t phase = 0; phase < phases; phase++) {
        const int32_t first = (int32_t)(start * stride + phase) - (int32_t)l->padding;
        const lb_span span = lb_inside(l, first, (uint32_t)pitch);
        const size_t count = (size_t)(span.to - span.from);
        for (size_t c = 0; count && c < channels; c++) {
            const float *from = input + c * length + (first + span.from * (int32_t)stride);
            float *to = stage + (c * phases + phase) * pitch + span.from;
            if (stride == 1 && count == tile)
                memcpy(to, from, tile * sizeof(float));
            else if (stride == 1)
                memcpy(to, from, count * sizeof(float));
            else if (stride == 2 && count == tile)
                for (size_t i = 0; i < tile; i++) to[i] = from[2 * i];
            else
                for (size_t i = 0; i < count; i++) to[i] = from[i * stride];
        }
    }
}

/* stage -> `count` positions of every channel of output (out_channels, out_length) */
LB_TARGET LB_INLINE void LB_NAME(lb_sparse)(uint32_t tile, int int8, const lb_layer *l,
                                            const void *weights, const float *stage,
                                            float *output, uint32_t count) {
    const uint32_t height = lb_height(tile), channels = l->out_channels, length = l->out_length;
    const uint16_t *rows = LB_AT(uint16_t, weights, l->rows);
    const uint16_t *steps = LB_AT(uint16_t, weights, l->steps);
    const uint16_t *index = LB_AT(uint16_t, weights, l->index);
    const char *values = LB_AT(char, weights, l->values);
    for (uint32_t done = 0; done < channels; done += height, steps++) {
        const size_t entries = (size_t)*steps * height;
        float sums[LB_MAX_TILE];
        LB_NAME(lb_slice)(tile, int8, *steps, index, values, stage, sums);
        index += entries;
        values += entries * (int8 ? 1 : sizeof(float));
        for (uint32_t row = 0; row < lb_min(height, channels - done); row++) {
            float *to = output + (size_t)rows[done + row] * length;
            if (count == tile)
                memcpy(to, sums + row * tile, tile * sizeof(float));
            else
                memcpy(to, sums + row * tile, count * sizeof(float));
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
    for (uint32_t start = 0; start < l->out_length; start += tile) {
        const uint32_t count = lb_min(tile, l->out_length - start);
        if (staged) LB_NAME(lb_stage)(tile, l, start, input, stage);
        if (l->op == LB_SPARSE && l->int8)
            LB_NAME(lb_sparse)(tile, 1, l, weights, x, output + start, count);
        else if (l->op == LB_SPARSE)
            LB_NAME(lb_sparse)(tile, 0, l, weights, x, output + start, count);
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

LB_TARGET LB_INLINE float LB_NAME(lb_clamp)(float x, float low, float high) {
    x = low > x ? low : x;
    return high < x ? high : x;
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

LB_TARGET static void LB_NAME(lb_layers)(const void *weights, float *scratch) {
    const lb_header *header = LB_AT(lb_header, weights, 0);
    const lb_layer *l = LB_AT(lb_layer, weights, sizeof *header);
    for (uint32_t left = header->layers; left; left--, l++) {
        const float *input = scratch + l->input;
        float *output = scratch + l->output;
        if (l->op == LB_MAP)
            memcpy(output, input, (size_t)l->channels * l->length * sizeof(float));
        else if (l->op == LB_SPARSE || l->op == LB_DENSE)
            LB_NAME(lb_convolve)(l, weights, input, scratch + header->stage, output);
        else
            LB_NAME(lb_pool)(l, input, output);
        LB_NAME(lb_finish)(l, weights, l->residual == LB_NONE ? NULL : scratch + l->residual, output);
    }
}

#undef LB_ISA
#undef LB_TARGET
