/* The kernels of kernels_portable.h, for NEON. Included with and without the dot product. */

LB_INLINE void LB_NAME(lb_short_slice)(uint32_t tile, int int8, uint32_t steps,
                                       const uint16_t *index, const void *values,
                                       const float *stage, float *sums) {
    lb_short_slice_portable(tile, int8, steps, index, values, stage, sums);
}

/* Four weights' lines of the stage are interleaved into quads, 16 positions at a time. */
LB_INLINE void LB_NAME(lb_integer_slice)(uint32_t tile, uint32_t steps, const uint16_t *index,
                                         const int8_t *values, const uint8_t *stage, float *sums) {
    const uint32_t height = lb_height(LB_INTEGER, tile), across = tile / LB_WIDTH;
    lbv_sums sum[LB_MAX_TILE / LB_WIDTH], owed[2];
    LB_UNROLL for (uint32_t i = 0; i < height * across; i++) sum[i] = lbv_no_sums();
    owed[0] = owed[1] = lbv_no_sums();
    for (size_t step = 0; step < steps; step++)
        LB_UNROLL for (uint32_t row = 0; row < height; row++, index += 4, values += 4) {
            const lbv_quads weights = lbv_weight(values);
            owed[row] = lbv_owed(owed[row], weights);
            LB_UNROLL for (uint32_t i = 0; i < across; i += 2) {
                const uint8_t *x = stage + i / 4 * 16;
                const int8x16x2_t a = vzipq_s8(lbv_inputs(x + index[0]), lbv_inputs(x + index[1]));
                const int8x16x2_t b = vzipq_s8(lbv_inputs(x + index[2]), lbv_inputs(x + index[3]));
                const int16x8x2_t quads = vzipq_s16(vreinterpretq_s16_s8(a.val[i / 2 % 2]),
                                                    vreinterpretq_s16_s8(b.val[i / 2 % 2]));
                lbv_sums *into = sum + row * across + i;
                into[0] = lbv_dot(into[0], vreinterpretq_s8_s16(quads.val[0]), weights);
                into[1] = lbv_dot(into[1], vreinterpretq_s8_s16(quads.val[1]), weights);
            }
        }
    LB_UNROLL for (uint32_t i = 0; i < height * across; i++)
        lbv_store(sums + i * LB_WIDTH, lbv_total(sum[i], owed[i / across]));
}

LB_INLINE void LB_NAME(lb_shuffle_group)(uint32_t count, size_t pairs, const uint8_t *advance,
                                         const int8_t *values, const uint8_t *inputs, size_t apart,
                                         char *sums) {
    int32x4_t sum[LB_LOOKUP_TILE][2];
    LB_UNROLL for (uint32_t t = 0; t < count; t++) memcpy(sum[t], sums + 64 * t, sizeof sum[t]);
    for (; pairs; pairs--, values += 6 * LB_GROUP) {
        const int8x16x2_t both = vld2q_s8(values);
        const uint8x16_t nibbles = vld1q_u8((const uint8_t *)values + 4 * LB_GROUP);
        LB_UNROLL for (uint32_t step = 0; step < 2; step++) {
            const uint8x16_t places =
                step ? vshrq_n_u8(nibbles, 4) : vandq_u8(nibbles, vdupq_n_u8(15));
            const int16x8_t low = vmovl_s8(vget_low_s8(both.val[step]));
            const int16x8_t high = vmovl_high_s8(both.val[step]);
            inputs += *advance++;
            LB_UNROLL for (uint32_t t = 0; t < count; t++) {
                const uint8x16_t x = vqtbl1q_u8(vld1q_u8(inputs + t * apart), places);
                const int16x8_t first = vreinterpretq_s16_u16(vmovl_u8(vget_low_u8(x)));
                const int16x8_t second = vreinterpretq_s16_u16(vmovl_high_u8(x));
                sum[t][0] = vpadalq_s16(sum[t][0], vmulq_s16(first, low));
                sum[t][1] = vpadalq_s16(sum[t][1], vmulq_s16(second, high));
            }
        }
    }
    LB_UNROLL for (uint32_t t = 0; t < count; t++) memcpy(sums + 64 * t, sum[t], sizeof sum[t]);
}
