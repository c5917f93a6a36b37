/* The dense and block kernels, at any vector width. They keep LB_SUMS vectors of sums at most. */

#define LB_ACROSS (LB_BLOCK / LB_WIDTH) /* vectors in a block */

/* One input of each position, times a block's weights for it, into sum (positions, LB_ACROSS). */
LB_KERNEL void LB_NAME(lb_block_step)(uint32_t positions, int int8, const void *values, size_t step,
                                      const float *x, lbv_floats *sum) {
    LB_UNROLL for (uint32_t i = 0; i < LB_ACROSS; i++) {
        const lbv_floats weights = lbv_values(values, step * LB_BLOCK + i * LB_WIDTH, int8);
        LB_UNROLL for (uint32_t t = 0; t < positions; t++)
            sum[t * LB_ACROSS + i] = lbv_fma(weights, lbv_all(x[t]), sum[t * LB_ACROSS + i]);
    }
}

/* `steps` of values (steps, LB_BLOCK), whose inputs are at `index`, or else `apart` from the last.
 * With few positions, steps take turns among the spare sums, to hide a multiply-add's latency. */
LB_KERNEL void LB_NAME(lb_block_steps)(uint32_t positions, int int8, size_t steps,
                                       const uint16_t *index, size_t apart, const void *values,
                                       const float *x, lbv_floats *sum) {
    const uint32_t used = positions * LB_ACROSS, ways = LB_SUMS / used;
    size_t step = 0;
    for (; step + ways <= steps; step += ways)
        LB_UNROLL for (uint32_t way = 0; way < ways; way++) {
            const size_t place = index ? index[step + way] : (step + way) * apart;
            LB_NAME(lb_block_step)(positions, int8, values, step + way, x + place,
                                   sum + way * used);
        }
    for (; ways > 1 && step < steps; step++) {
        const size_t place = index ? index[step] : step * apart;
        LB_NAME(lb_block_step)(positions, int8, values, step, x + place, sum);
    }
}

/* values (taps, channels, LB_BLOCK), or the `steps` at `index`, x stage -> sums (positions,
 * LB_BLOCK). Vectors run along output channels, and each input is broadcast. */
LB_KERNEL void LB_NAME(lb_block)(uint32_t positions, int int8, const lb_layer *l, lb_span taps,
                                 size_t steps, const uint16_t *index, const char *values,
                                 const float *stage, float *sums) {
    const uint32_t used = positions * LB_ACROSS;
    const size_t apart = (size_t)lb_phases(l) * lb_pitch(l);
    const size_t of_tap = (size_t)l->channels * LB_BLOCK * (int8 ? 1 : 4);
    lbv_floats sum[LB_SUMS];
    LB_UNROLL for (uint32_t i = 0; i < LB_SUMS; i++) sum[i] = lbv_all(0);
    if (index)
        LB_NAME(lb_block_steps)(positions, int8, steps, index, 0, values, stage, sum);
    else
        for (uint32_t tap = (uint32_t)taps.from; tap < (uint32_t)taps.to; tap++)
            LB_NAME(lb_block_steps)(positions, int8, l->channels, NULL, apart,
                                    values + tap * of_tap, stage + lb_tap_start(l, tap), sum);
    LB_UNROLL for (uint32_t i = used; i < LB_SUMS; i++)
        sum[i % used] = lbv_add(sum[i % used], sum[i]);
    LB_UNROLL for (uint32_t i = 0; i < used; i++) lbv_store(sums + i * LB_WIDTH, sum[i]);
}

/* The dense lb_block, on quads. */
LB_KERNEL void LB_NAME(lb_quad_block)(uint32_t positions, const lb_layer *l, lb_span taps,
                                      const int8_t *values, const uint8_t *stage, float *sums) {
    const size_t apart = 4 * (size_t)lb_phases(l) * lb_pitch(l), quads = lb_staged(l);
    lbv_sums sum[LB_SUMS], owed[LB_ACROSS];
    LB_UNROLL for (uint32_t i = 0; i < positions * LB_ACROSS; i++)
        owed[i % LB_ACROSS] = sum[i] = lbv_no_sums();
    values += (size_t)taps.from * quads * 4 * LB_BLOCK;
    for (uint32_t tap = (uint32_t)taps.from; tap < (uint32_t)taps.to; tap++) {
        const uint8_t *x = stage + 4 * (size_t)lb_tap_start(l, tap);
        for (size_t left = quads; left; left--, x += apart, values += 4 * LB_BLOCK) {
            lbv_quads weights[LB_ACROSS];
            LB_UNROLL for (uint32_t i = 0; i < LB_ACROSS; i++) {
                weights[i] = lbv_weights(values + 4 * i * LB_WIDTH);
                owed[i] = lbv_owed(owed[i], weights[i]);
            }
            LB_UNROLL for (uint32_t t = 0; t < positions; t++) {
                const lbv_quads input = lbv_input(x + 4 * t);
                LB_UNROLL for (uint32_t i = 0; i < LB_ACROSS; i++)
                    sum[t * LB_ACROSS + i] = lbv_dot(sum[t * LB_ACROSS + i], input, weights[i]);
            }
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < positions * LB_ACROSS; i++)
        lbv_store(sums + i * LB_WIDTH, lbv_total(sum[i], owed[i % LB_ACROSS]));
}

/* values (taps, channels, LB_ROWS) x stage -> sum (LB_ROWS, across).
 * Vectors run along time, and each weight is broadcast. */
LB_KERNEL void LB_NAME(lb_lines)(uint32_t across, int int8, const lb_layer *l, const void *values,
                                 const float *stage, lbv_floats *sum) {
    const size_t apart = (size_t)lb_phases(l) * lb_pitch(l);
    size_t at = 0;
    LB_UNROLL for (uint32_t i = 0; i < LB_ROWS * across; i++) sum[i] = lbv_all(0);
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const float *x = stage + lb_tap_start(l, tap);
        for (size_t left = l->channels; left; left--, x += apart, at += LB_ROWS) {
            lbv_floats inputs[LB_LINE];
            LB_UNROLL for (uint32_t i = 0; i < across; i++) inputs[i] = lbv_load(x + i * LB_WIDTH);
            LB_UNROLL for (uint32_t row = 0; row < LB_ROWS; row++) {
                const lbv_floats weight = lbv_all(lb_value(values, at + row, int8));
                LB_UNROLL for (uint32_t i = 0; i < across; i++)
                    sum[row * across + i] = lbv_fma(weight, inputs[i], sum[row * across + i]);
            }
        }
    }
}

/* lb_lines, on quads. */
LB_KERNEL void LB_NAME(lb_quad_lines)(uint32_t across, const lb_layer *l, const int8_t *values,
                                      const uint8_t *stage, lbv_floats *totals) {
    const size_t apart = 4 * (size_t)lb_phases(l) * lb_pitch(l), quads = lb_staged(l);
    lbv_sums sum[LB_ROWS * LB_LINE], owed[LB_ROWS];
    LB_UNROLL for (uint32_t i = 0; i < LB_ROWS * across; i++)
        owed[i / across] = sum[i] = lbv_no_sums();
    for (uint32_t tap = 0; tap < l->taps; tap++) {
        const uint8_t *x = stage + 4 * (size_t)lb_tap_start(l, tap);
        for (size_t left = quads; left; left--, x += apart, values += 4 * LB_ROWS) {
            lbv_quads inputs[LB_LINE];
            LB_UNROLL for (uint32_t i = 0; i < across; i++)
                inputs[i] = lbv_inputs(x + 4 * i * LB_WIDTH);
            LB_UNROLL for (uint32_t row = 0; row < LB_ROWS; row++) {
                const lbv_quads weight = lbv_weight(values + 4 * row);
                owed[row] = lbv_owed(owed[row], weight);
                LB_UNROLL for (uint32_t i = 0; i < across; i++)
                    sum[row * across + i] = lbv_dot(sum[row * across + i], inputs[i], weight);
            }
        }
    }
    LB_UNROLL for (uint32_t i = 0; i < LB_ROWS * across; i++)
        totals[i] = lbv_total(sum[i], owed[i / across]);
}

#undef LB_ACROSS
