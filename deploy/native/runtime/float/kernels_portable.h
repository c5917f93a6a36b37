/* The kernel that no vector operation serves, in plain C. */

/* index, values (steps, height) x stage -> sums (height, tile), for tile < LB_WIDTH */
LB_INLINE void lb_short_slice_portable(uint32_t tile, int int8, uint32_t steps,
                                       const uint16_t *index, const void *values,
                                       const float *stage, float *restrict sums) {
    const uint32_t height = lb_height(tile);
    for (uint32_t i = 0; i < height * tile; i++) sums[i] = 0;
    for (size_t at = 0; at < (size_t)steps * height; at += height)
        LB_UNROLL for (uint32_t row = 0; row < height; row++) {
            const float weight = lb_value(values, at + row, int8);
            const float *x = stage + index[at + row];
            for (uint32_t t = 0; t < tile; t++) sums[row * tile + t] += weight * x[t];
        }
}
