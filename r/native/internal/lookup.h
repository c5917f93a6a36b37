/* The sparse int8 convolutions for short outputs. Their vectors run along output channels, which
 * `rows` sorts as in LB_SPARSE, and their inputs, (positions, channels) bytes, are picked out of
 * registers. For LB_LOOKUP, see kernels_lookup.h.
 *
 * LB_SHUFFLE slides a window of 16 channels along each tap, for each group of LB_GROUP rows. A step
 * takes up to two weights of each row from within the window, and steps come in pairs.
 *     steps   uint16 [taps][groups], counts of pairs; there are two groups to a block
 *     index   uint8 [pairs][2], how far the window advances before each step
 *     values  for each pair: int8 [LB_GROUP][2][2 steps], then uint8 [LB_GROUP][2], the places in
 *             the window, with the first step's in the low four bits */

/* bytes (channels, length) -> to (length, channels) */
LB_KERNEL void LB_NAME(lb_transpose)(size_t length, size_t channels, const uint8_t *restrict bytes,
                                     uint8_t *restrict to) {
    for (size_t t = 0; t < length; t++)
        for (size_t c = 0; c < channels; c++) to[t * channels + c] = bytes[c * length + t];
}

/* sums (blocks, count, LB_BLOCK) -> `count` positions of output (out_channels, out_length) */
LB_KERNEL void LB_NAME(lb_unload)(size_t count, const lb_layer *l, const uint16_t *rows,
                                  const char *sums, float *restrict output) {
    const size_t channels = l->out_channels, length = l->out_length;
    for (size_t done = 0; done < channels; done += LB_BLOCK, sums += 4 * count * LB_BLOCK) {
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
LB_KERNEL void LB_NAME(lb_all_tables)(const lb_layer *l, const void *weights,
                                      lb_lookup_kernel *look_up, uint32_t start, uint32_t count,
                                      const uint8_t *padded, char *sums) {
    const size_t apart = (size_t)l->stride * l->channels, columns = (size_t)l->taps * l->channels;
    const size_t input_from = (size_t)l->padding * l->channels;
    const size_t input_to = input_from + (size_t)l->length * l->channels;
    lb_table work;
    work.slices = lb_blocks(l);
    work.steps = LB_AT(uint8_t, weights, l->steps);
    work.index = LB_AT(uint8_t, weights, l->index);
    work.values = LB_AT(int8_t, weights, l->values);
    work.apart = apart;
    work.of_slice = 4 * count * LB_BLOCK;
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

/* One tap's products, added to the sums of `count` outputs. Returns how many pairs it passed. */
LB_KERNEL size_t LB_NAME(lb_shuffle_groups)(uint32_t count, lb_table work) {
    const uint16_t *steps = (const void *)work.steps;
    size_t at = 0;
    for (size_t group = 0; group < 2 * (size_t)work.slices; at += steps[group++])
        LB_NAME(lb_shuffle_group)(count, steps[group], work.index + 2 * at,
                                  work.values + 6 * LB_GROUP * at, work.table, work.apart,
                                  work.sums + group / 2 * work.of_slice + group % 2 * 4 * LB_GROUP);
    return at;
}

LB_TARGET LB_APART size_t LB_NAME(lb_shuffle_tap)(uint32_t count, const lb_table *work) {
    switch (LB_PLAIN ? 0 : count) {
    case 1: return LB_NAME(lb_shuffle_groups)(1, *work);
    case 2: return LB_NAME(lb_shuffle_groups)(2, *work);
    case 3: return LB_NAME(lb_shuffle_groups)(3, *work);
    case 4: return LB_NAME(lb_shuffle_groups)(4, *work);
    case 5: return LB_NAME(lb_shuffle_groups)(5, *work);
    case 6: return LB_NAME(lb_shuffle_groups)(6, *work);
    case 7: return LB_NAME(lb_shuffle_groups)(7, *work);
    case 8: return LB_NAME(lb_shuffle_groups)(8, *work);
    default: return LB_PLAIN ? LB_NAME(lb_shuffle_groups)(count, *work) : 0;
    }
}

/* As lb_all_tables. */
LB_KERNEL void LB_NAME(lb_all_taps)(const lb_layer *l, const void *weights, uint32_t start,
                                    uint32_t count, const uint8_t *padded, char *sums) {
    lb_table work;
    work.slices = lb_blocks(l);
    work.steps = LB_AT(uint8_t, weights, l->steps);
    work.index = LB_AT(uint8_t, weights, l->index);
    work.values = LB_AT(int8_t, weights, l->values);
    work.apart = (size_t)l->stride * l->channels;
    work.of_slice = 4 * count * LB_BLOCK;
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const uint32_t first = start * l->stride + tap * l->dilation;
        lb_span live = {0, (int32_t)count};
        size_t passed;
        if (l->zero == 0)
            live = lb_inside(l, (int32_t)first - (int32_t)l->padding, l->stride, count);
        if (live.from == live.to) live.from = 0, live.to = 1;
        work.table = padded + (size_t)first * l->channels + (size_t)live.from * work.apart;
        work.sums = sums + 4 * LB_BLOCK * (size_t)live.from;
        passed = LB_NAME(lb_shuffle_tap)((uint32_t)(live.to - live.from), &work);
        work.steps += 2 * sizeof(uint16_t) * work.slices;
        work.index += 2 * passed;
        work.values += 6 * LB_GROUP * passed;
    }
}

/* input (channels, length) -> output (out_channels, out_length) */
LB_TARGET LB_APART void LB_NAME(lb_lookup)(const lb_layer *l, const void *weights,
                                           lb_lookup_kernel *look_up, const float *input,
                                           uint8_t *stage, float *output) {
    const uint16_t *rows = LB_AT(uint16_t, weights, l->rows);
    char *sums = (char *)stage;
    uint8_t *padded = stage + lb_sums_size(l), *rounded = padded + lb_padded_size(l);
    uint8_t *inside = padded + (size_t)l->padding * l->channels;
    LB_NAME(lb_round)(l, input, rounded);
    memset(padded, (int)l->zero, (size_t)lb_padded_size(l));
    switch (LB_PLAIN ? 0 : l->length) {
    case 1: LB_NAME(lb_transpose)(1, l->channels, rounded, inside); break;
    case 2: LB_NAME(lb_transpose)(2, l->channels, rounded, inside); break;
    case 4: LB_NAME(lb_transpose)(4, l->channels, rounded, inside); break;
    case 8: LB_NAME(lb_transpose)(8, l->channels, rounded, inside); break;
#if LB_WIDTH > 8
    case 16: LB_NAME(lb_transpose)(16, l->channels, rounded, inside); break;
    case 32: LB_NAME(lb_transpose)(32, l->channels, rounded, inside); break;
#endif
    default: LB_NAME(lb_transpose)(l->length, l->channels, rounded, inside);
    }
    for (uint32_t start = 0; start < l->out_length; start += LB_LOOKUP_TILE) {
        const uint32_t count = lb_min(LB_LOOKUP_TILE, l->out_length - start);
        memset(sums, 0, lb_sums_size(l));
        if (l->op == LB_SHUFFLE) LB_NAME(lb_all_taps)(l, weights, start, count, padded, sums);
        else LB_NAME(lb_all_tables)(l, weights, look_up, start, count, padded, sums);
        switch (LB_PLAIN ? 0 : count) {
        case 1: LB_NAME(lb_unload)(1, l, rows, sums, output + start); break;
        case 2: LB_NAME(lb_unload)(2, l, rows, sums, output + start); break;
        case 4: LB_NAME(lb_unload)(4, l, rows, sums, output + start); break;
        case 8: LB_NAME(lb_unload)(8, l, rows, sums, output + start); break;
        default: LB_NAME(lb_unload)(count, l, rows, sums, output + start);
        }
    }
}
