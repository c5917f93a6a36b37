/* The float32 sparse kernel, at any vector width. */

/* index, values (steps, height) x stage -> sums (height, tile).
 * Vectors run along time, and each weight is broadcast. */
LB_KERNEL void LB_NAME(lb_slice)(uint32_t tile, int int8, uint32_t steps, const uint16_t *index,
                                 const void *values, const float *stage, float *sums) {
    const uint32_t height = lb_height(LB_SPARSE, tile), across = tile / LB_WIDTH;
    lbv_floats sum[LB_MAX_TILE / LB_WIDTH];
    if (tile < LB_WIDTH) {
        LB_NAME(lb_short_slice)(tile, int8, steps, index, values, stage, sums);
        return;
    }
    LB_UNROLL for (uint32_t i = 0; i < height * across; i++) sum[i] = lbv_all(0);
    for (size_t at = 0; at < (size_t)steps * height; at += height)
        LB_UNROLL for (uint32_t row = 0; row < height; row++) {
            const float *x = stage + index[at + row];
            const lbv_floats weight = lbv_all(lb_value(values, at + row, int8));
            lbv_floats *into = sum + row * across;
            LB_UNROLL for (uint32_t i = 0; i < across; i++)
                into[i] = lbv_fma(weight, lbv_load(x + i * LB_WIDTH), into[i]);
        }
    LB_UNROLL for (uint32_t i = 0; i < height * across; i++) lbv_store(sums + i * LB_WIDTH, sum[i]);
}
