/* The kernels in plain C: what runs on any CPU, and what the vector ones are tested against. */

#include "geometry.h"

LB_INLINE float lb_value(const void *values, size_t at, int int8) {
    return int8 ? (float)((const int8_t *)values)[at] : ((const float *)values)[at];
}

/* index, values (steps, height) x stage -> sums (height, tile) */
LB_INLINE void lb_slice_portable(uint32_t tile, int int8, uint32_t steps, const uint16_t *index,
                                 const void *values, const float *stage, float *restrict sums) {
    const uint32_t height = lb_height(LB_SPARSE, tile);
    for (uint32_t i = 0; i < height * tile; i++) sums[i] = 0;
    for (size_t at = 0; at < (size_t)steps * height; at += height)
        for (uint32_t row = 0; row < height; row++) {
            const float weight = lb_value(values, at + row, int8);
            const float *x = stage + index[at + row];
            LB_VECTORISE for (uint32_t t = 0; t < tile; t++) sums[row * tile + t] += weight * x[t];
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

enum { lb_positions_portable = 2 }; /* outputs that one call of the dense kernel covers */

/* values (taps, channels, LB_BLOCK) x stage -> sums (positions, LB_BLOCK) */
LB_INLINE void lb_block_portable(uint32_t positions, int int8, const lb_layer *l,
                                 const void *values, const float *stage, float *restrict sums) {
    const size_t apart = (size_t)lb_phases(l) * lb_pitch(l);
    size_t at = 0;
    for (uint32_t i = 0; i < positions * LB_BLOCK; i++) sums[i] = 0;
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const float *x = stage + lb_tap_start(l, tap);
        for (size_t c = 0; c < l->channels; c++, at += LB_BLOCK)
            for (uint32_t t = 0; t < positions; t++)
                LB_VECTORISE for (uint32_t row = 0; row < LB_BLOCK; row++)
                    sums[t * LB_BLOCK + row] += lb_value(values, at + row, int8) * x[c * apart + t];
    }
}

/* index (steps), values (steps, LB_BLOCK) x stage -> sums (positions, LB_BLOCK) */
LB_INLINE void lb_kept_blocks_portable(uint32_t positions, int int8, size_t steps,
                                       const uint16_t *index, const void *values,
                                       const float *stage, float *restrict sums) {
    for (uint32_t i = 0; i < positions * LB_BLOCK; i++) sums[i] = 0;
    for (size_t step = 0; step < steps; step++)
        for (uint32_t t = 0; t < positions; t++)
            LB_VECTORISE for (uint32_t row = 0; row < LB_BLOCK; row++)
                sums[t * LB_BLOCK + row] +=
                    lb_value(values, step * LB_BLOCK + row, int8) * stage[index[step] + t];
}
