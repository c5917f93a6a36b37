/* The lookup convolution, around its kernel in kernels_lookup.h. A part of layers.h. */

/* bytes (channels, length) -> to (length, channels) */
LB_TARGET LB_INLINE void LB_NAME(lb_transpose)(size_t length, size_t channels,
                                               const uint8_t *restrict bytes,
                                               uint8_t *restrict to) {
    for (size_t t = 0; t < length; t++)
        for (size_t c = 0; c < channels; c++) to[t * channels + c] = bytes[c * length + t];
}

/* sums (slices, LB_LOOKUP_TILE, LB_BLOCK) -> `count` positions of output (out_channels, out_length)
 */
LB_TARGET LB_INLINE void LB_NAME(lb_unload)(size_t count, const lb_layer *l, const uint16_t *rows,
                                            const char *sums, float *restrict output) {
    const size_t channels = l->out_channels, length = l->out_length;
    for (size_t done = 0; done < channels; done += LB_BLOCK, sums += LB_SUMS_BYTES) {
        int32_t whole[LB_LOOKUP_TILE * LB_BLOCK];
        float by_row[LB_BLOCK * LB_LOOKUP_TILE];
        memcpy(whole, sums, count * LB_BLOCK * sizeof(int32_t));
        LB_VECTORISE for (size_t row = 0; row < LB_BLOCK; row++) for (size_t t = 0; t < count; t++)
            by_row[row * count + t] = (float)whole[t * LB_BLOCK + row];
        for (size_t row = 0; row < lb_min(LB_BLOCK, (uint32_t)(channels - done)); row++)
            memcpy(output + rows[done + row] * length, by_row + row * count, count * sizeof(float));
    }
}

/* padded (positions, channels) -> sums of the `count` outputs from `start` on */
LB_TARGET LB_INLINE void LB_NAME(lb_all_tables)(const lb_layer *l, const void *weights,
                                                lb_lookup_kernel *look_up, uint32_t start,
                                                uint32_t count, const uint8_t *padded, char *sums) {
    const size_t apart = (size_t)l->stride * l->channels, columns = (size_t)l->taps * l->channels;
    const size_t input_from = (size_t)l->padding * l->channels;
    const size_t input_to = input_from + (size_t)l->length * l->channels;
    lb_table work;
    work.slices = lb_blocks(l);
    work.steps = LB_AT(uint8_t, weights, l->steps);
    work.index = LB_AT(uint8_t, weights, l->index);
    work.values = LB_AT(int8_t, weights, l->values);
    work.apart = apart;
    memset(sums, 0, work.slices * LB_SUMS_BYTES);
    for (size_t column = 0; column < columns; column += LB_TABLE) {
        const size_t at = start * apart + column;
        size_t from = 0, to = count, passed;
        /* A table of nothing but padding adds nothing. One output stays, to pass the weights. */
        if (l->zero == 0) {
            while (from + 1 < to && at + from * apart + LB_TABLE <= input_from) from++;
            while (from + 1 < to && at + (to - 1) * apart >= input_to) to--;
        }
        work.table = padded + at + from * apart;
        work.sums = sums + from * LB_BLOCK * sizeof(uint32_t);
        passed = look_up((uint32_t)(to - from), &work);
        work.steps += work.slices * LB_BLOCK;
        work.index += passed;
        work.values += passed;
    }
}

/* input (channels, length) -> output (out_channels, out_length) */
LB_TARGET static void LB_NAME(lb_lookup)(const lb_layer *l, const void *weights,
                                         lb_lookup_kernel *look_up, const float *input,
                                         uint8_t *stage, float *output) {
    const uint16_t *rows = LB_AT(uint16_t, weights, l->rows);
    char *sums = (char *)stage;
    uint8_t *padded = stage + lb_blocks(l) * LB_SUMS_BYTES, *rounded = padded + lb_padded_size(l);
    uint8_t *inside = padded + (size_t)l->padding * l->channels;
    LB_NAME(lb_round)(l, input, rounded);
    memset(padded, (int)l->zero, (size_t)lb_padded_size(l));
    switch (l->length) {
    case 1: LB_NAME(lb_transpose)(1, l->channels, rounded, inside); break;
    case 2: LB_NAME(lb_transpose)(2, l->channels, rounded, inside); break;
    case 4: LB_NAME(lb_transpose)(4, l->channels, rounded, inside); break;
    case 8: LB_NAME(lb_transpose)(8, l->channels, rounded, inside); break;
    default: LB_NAME(lb_transpose)(l->length, l->channels, rounded, inside);
    }
    for (uint32_t start = 0; start < l->out_length; start += LB_LOOKUP_TILE) {
        const uint32_t count = lb_min(LB_LOOKUP_TILE, l->out_length - start);
        LB_NAME(lb_all_tables)(l, weights, look_up, start, count, padded, sums);
        switch (count) {
        case 1: LB_NAME(lb_unload)(1, l, rows, sums, output + start); break;
        case 2: LB_NAME(lb_unload)(2, l, rows, sums, output + start); break;
        case 4: LB_NAME(lb_unload)(4, l, rows, sums, output + start); break;
        case 8: LB_NAME(lb_unload)(8, l, rows, sums, output + start); break;
        default: LB_NAME(lb_unload)(count, l, rows, sums, output + start);
        }
    }
}
