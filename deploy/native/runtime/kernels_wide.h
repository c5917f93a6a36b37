/* The kernels whose form is the same at any vector width. Included once for each, with LB_ISA,
 * LB_TARGET, LB_WIDTH (floats), LB_VECTOR and LB_MM (the intrinsics' prefix) defined. */

/* index, values (steps, height) x stage -> sums (height, tile), for tile >= LB_WIDTH.
 * Vectors run along time, and each weight is broadcast. */
LB_TARGET LB_INLINE void LB_NAME(lb_long_slice)(uint32_t tile, int int8, uint32_t steps,
                                                const uint16_t *index, const void *values,
                                                const float *stage, float *sums) {
    const uint32_t height = lb_height(LB_SPARSE, tile), across = tile / LB_WIDTH;
    LB_VECTOR sum[LB_MAX_TILE / LB_WIDTH];
    LB_UNROLL for (uint32_t i = 0; i < LB_MAX_TILE / LB_WIDTH; i++) sum[i] = LB_MM(setzero_ps)();
    for (size_t at = 0; at < (size_t)steps * height; at += height) {
        LB_UNROLL for (uint32_t row = 0; row < height; row++) {
            const float *x = stage + index[at + row];
            LB_VECTOR weight;
            if (int8) {
                /* Four rows share one conversion: every 128-bit lane gets all four values. */
                int32_t bytes;
                memcpy(&bytes, (const int8_t *)values + at + (row & ~3u), sizeof bytes);
                weight = LB_MM(cvtepi32_ps)(LB_MM(cvtepi8_epi32)(_mm_set1_epi32(bytes)));
                weight = LB_PICK(LB_MM(permute_ps), weight, row & 3);
            } else {
                weight = LB_MM(set1_ps)(((const float *)values)[at + row]);
            }
            LB_UNROLL for (uint32_t i = 0; i < across; i++) {
                LB_VECTOR *into = &sum[row * across + i];
                *into = LB_MM(fmadd_ps)(weight, LB_MM(loadu_ps)(x + i * LB_WIDTH), *into);
            }
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < LB_MAX_TILE / LB_WIDTH; i++)
        LB_MM(storeu_ps)(sums + i * LB_WIDTH, sum[i]);
}

/* Eight accumulators hide the latency of a multiply-add. */
enum { LB_NAME(lb_positions) = 8 * LB_WIDTH / LB_BLOCK };

/* values (taps, channels, LB_BLOCK) x stage -> sums (positions, LB_BLOCK).
 * Vectors run along output channels, and each input is broadcast. */
LB_TARGET LB_INLINE void LB_NAME(lb_block)(uint32_t positions, int int8, const lb_layer *l,
                                           const void *values, const float *stage, float *sums) {
    const uint32_t across = LB_BLOCK / LB_WIDTH, channels = l->channels;
    const size_t apart = (size_t)lb_phases(l) * lb_pitch(l);
    size_t at = 0;
    LB_VECTOR sum[8];
    LB_UNROLL for (uint32_t i = 0; i < 8; i++) sum[i] = LB_MM(setzero_ps)();
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const float *x = stage + lb_tap_start(l, tap);
        for (size_t c = 0; c < channels; c++, at += LB_BLOCK) {
            LB_UNROLL for (uint32_t i = 0; i < across; i++) {
                const LB_VECTOR weights = LB_NAME(lb_values)(values, at + i * LB_WIDTH, int8);
                LB_UNROLL for (uint32_t t = 0; t < positions; t++) {
                    LB_VECTOR *into = &sum[t * across + i];
                    *into = LB_MM(fmadd_ps)(weights, LB_MM(set1_ps)(x[c * apart + t]), *into);
                }
            }
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < positions * across; i++)
        LB_MM(storeu_ps)(sums + i * LB_WIDTH, sum[i]);
}

/* One step of lb_kept_blocks, into sum (positions, across). */
LB_TARGET LB_INLINE void LB_NAME(lb_block_step)(uint32_t positions, int int8, const void *values,
                                                size_t step, const float *x, LB_VECTOR *sum) {
    const uint32_t across = LB_BLOCK / LB_WIDTH;
    LB_UNROLL for (uint32_t i = 0; i < across; i++) {
        const LB_VECTOR weights = LB_NAME(lb_values)(values, step * LB_BLOCK + i * LB_WIDTH, int8);
        LB_UNROLL for (uint32_t t = 0; t < positions; t++)
            sum[t * across + i] = LB_MM(fmadd_ps)(weights, LB_MM(set1_ps)(x[t]), sum[t * across + i]);
    }
}

/* index (steps), values (steps, LB_BLOCK) x stage -> sums (positions, LB_BLOCK).
 * With few positions, steps take turns among the spare accumulators. */
LB_TARGET LB_INLINE void LB_NAME(lb_kept_blocks)(uint32_t positions, int int8, size_t steps,
                                                 const uint16_t *index, const void *values,
                                                 const float *stage, float *sums) {
    const uint32_t used = positions * LB_BLOCK / LB_WIDTH, ways = 8 / used;
    size_t step = 0;
    LB_VECTOR sum[8];
    LB_UNROLL for (uint32_t i = 0; i < 8; i++) sum[i] = LB_MM(setzero_ps)();
    for (; step + ways <= steps; step += ways) {
        LB_UNROLL for (uint32_t way = 0; way < ways; way++)
            LB_NAME(lb_block_step)(positions, int8, values, step + way, stage + index[step + way],
                                   sum + way * used);
    }
    for (; step < steps; step++)
        LB_NAME(lb_block_step)(positions, int8, values, step, stage + index[step], sum);
    LB_UNROLL for (uint32_t i = used; i < 8; i++)
        sum[i % used] = LB_MM(add_ps)(sum[i % used], sum[i]);
    LB_UNROLL for (uint32_t i = 0; i < used; i++) LB_MM(storeu_ps)(sums + i * LB_WIDTH, sum[i]);
}

#undef LB_WIDTH
#undef LB_VECTOR
#undef LB_MM
