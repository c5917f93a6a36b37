/* The kernels that no vector operation serves, in plain C. */

/* index, values (steps, height) x stage -> sums (height, tile), for tile < LB_WIDTH */
LB_INLINE void lb_short_slice_portable(uint32_t tile, int int8, uint32_t steps,
                                       const uint16_t *index, const void *values,
                                       const float *stage, float *restrict sums) {
    const uint32_t height = lb_height(LB_SPARSE, tile);
    for (uint32_t i = 0; i < height * tile; i++) sums[i] = 0;
    for (size_t at = 0; at < (size_t)steps * height; at += height)
        LB_UNROLL for (uint32_t row = 0; row < height; row++) {
            const float weight = lb_value(values, at + row, int8);
            const float *x = stage + index[at + row];
            for (uint32_t t = 0; t < tile; t++) sums[row * tile + t] += weight * x[t];
        }
}

/* index, values (steps, height, 4) x stage of bytes -> sums (height, tile) */
LB_INLINE void lb_integer_slice_portable(uint32_t tile, uint32_t steps, const uint16_t *index,
                                         const int8_t *values, const uint8_t *stage, float *sums) {
    const uint32_t height = lb_height(LB_INTEGER, tile);
    for (uint32_t row = 0; row < height; row++) {
        uint32_t sum[LB_MAX_TILE]; /* unsigned, whose overflow is defined */
        for (uint32_t t = 0; t < tile; t++) sum[t] = 0;
        for (size_t at = row * 4; at < (size_t)steps * height * 4; at += height * 4) {
            const uint8_t *a = stage + index[at], *b = stage + index[at + 1];
            const uint8_t *c = stage + index[at + 2], *d = stage + index[at + 3];
            const int8_t *w = values + at;
            LB_VECTORISE for (uint32_t t = 0; t < tile; t++)
                sum[t] += (uint32_t)((int16_t)(w[0] * a[t] + w[1] * b[t]) +
                                     (int16_t)(w[2] * c[t] + w[3] * d[t]));
        }
        for (uint32_t t = 0; t < tile; t++) sums[row * tile + t] = (float)(int32_t)sum[t];
    }
}

/* `pairs` of steps x the inputs of `count` outputs, `apart` from each other, added to sums
 * (count, LB_BLOCK), of which they are LB_GROUP rows. */
LB_INLINE void lb_shuffle_group_portable(uint32_t count, size_t pairs, const uint8_t *advance,
                                         const int8_t *values, const uint8_t *inputs, size_t apart,
                                         char *sums) {
    for (size_t t = 0; t < count; t++, sums += LB_BLOCK * sizeof(uint32_t)) {
        const uint8_t *window = inputs + t * apart;
        uint32_t sum[LB_GROUP];
        memcpy(sum, sums, sizeof sum);
        for (size_t step = 0; step < 2 * pairs; step++) {
            const int8_t *pair = values + step / 2 * 6 * LB_GROUP;
            window += advance[step];
            for (size_t slot = 0; slot < 2 * LB_GROUP; slot++) {
                const unsigned place = (uint8_t)pair[4 * LB_GROUP + slot] >> step % 2 * 4 & 15;
                sum[slot / 2] += (uint32_t)(pair[2 * slot + step % 2] * window[place]);
            }
        }
        memcpy(sums, sum, sizeof sum);
    }
}
