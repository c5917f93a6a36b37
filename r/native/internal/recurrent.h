/* One direction of an LSTM or a GRU with `span` units and `taps` gates, in ONNX's order.
 *
 * The input is (steps + 1, gates, units): each step's own input, already multiplied by its weights,
 * and then the first hidden state and the first cell state. The output is (steps + 1, units): each
 * hidden state, and then the last cell state.
 *     values  [units / LB_BLOCK][units][gates][LB_BLOCK], the weights of the hidden state
 *     rows    float [units / LB_BLOCK][gates][2][LB_BLOCK], the scale and the bias of their sums */

/* hidden (units) -> sum (count): the gates from `first` on, of the units from `unit` on */
LB_KERNEL void LB_NAME(lb_gates)(uint32_t first, uint32_t count, const lb_layer *l,
                                 const void *weights, size_t unit, const float *hidden,
                                 lbv_floats *sum) {
    const size_t units = l->span, gates = l->taps, block = unit / LB_BLOCK, lane = unit % LB_BLOCK;
    const void *values = LB_AT(char, weights, l->values);
    const float *affine =
        LB_AT(float, weights, l->rows) + (block * gates + first) * 2 * LB_BLOCK + lane;
    const int int8 = l->int8 != 0;
    size_t at = (block * units * gates + first) * LB_BLOCK + lane;
    LB_UNROLL for (uint32_t i = 0; i < count; i++) sum[i] = lbv_all(0);
    for (size_t n = 0; n < units; n++, at += gates * LB_BLOCK)
        LB_UNROLL for (uint32_t i = 0; i < count; i++)
            sum[i] =
                lbv_fma(lbv_values(values, at + i * LB_BLOCK, int8), lbv_all(hidden[n]), sum[i]);
    LB_UNROLL for (uint32_t i = 0; i < count; i++, affine += 2 * LB_BLOCK)
        sum[i] = lbv_fma(sum[i], lbv_load(affine), lbv_load(affine + LB_BLOCK));
}

/* These two take one vector of units. `own` is the step's input to the given gate. */
#define LB_OWN(gate) lbv_take(own + (gate) * units + unit, 1, units - unit)
#define LB_OPEN(gate, sum) LB_NAME(lb_sigmoid)(lbv_add(LB_OWN(gate), sum))

LB_KERNEL void LB_NAME(lb_lstm_step)(const lb_layer *l, const void *weights, const float *own,
                                     const float *hidden, float *cell, float *next) {
    for (size_t unit = 0, units = l->span; unit < units; unit += LB_WIDTH) {
        lbv_floats sum[4], state = lbv_take(cell + unit, 1, units - unit);
        LB_NAME(lb_gates)(0, 4, l, weights, unit, hidden, sum);
        state = lbv_mul(state, LB_OPEN(2, sum[2]));
        state = lbv_fma(LB_OPEN(0, sum[0]), LB_NAME(lb_tanh)(lbv_add(LB_OWN(3), sum[3])), state);
        lbv_put(cell + unit, 1, units - unit, state);
        lbv_put(next + unit, 1, units - unit, lbv_mul(LB_OPEN(1, sum[1]), LB_NAME(lb_tanh)(state)));
    }
}

/* LB_GRU resets the third gate's sum, and LB_GRU_RESET_FIRST the state that goes into it. */
LB_KERNEL void LB_NAME(lb_gru_step)(const lb_layer *l, const void *weights, const float *own,
                                    const float *hidden, float *stage, float *next) {
    const size_t units = l->span;
    const int reset_first = l->op == LB_GRU_RESET_FIRST;
    lbv_floats sum[3];
    for (size_t unit = 0; reset_first && unit < units; unit += LB_WIDTH) {
        const lbv_floats state = lbv_take(hidden + unit, 1, units - unit);
        LB_NAME(lb_gates)(0, 2, l, weights, unit, hidden, sum);
        lbv_put(stage + unit, 1, units - unit, lbv_mul(LB_OPEN(1, sum[1]), state));
        lbv_put(stage + units + unit, 1, units - unit, sum[0]);
    }
    for (size_t unit = 0; unit < units; unit += LB_WIDTH) {
        const lbv_floats state = lbv_take(hidden + unit, 1, units - unit);
        lbv_floats fresh;
        if (reset_first) {
            LB_NAME(lb_gates)(2, 1, l, weights, unit, stage, sum + 2);
            sum[0] = lbv_take(stage + units + unit, 1, units - unit);
        } else {
            LB_NAME(lb_gates)(0, 3, l, weights, unit, hidden, sum);
            sum[2] = lbv_mul(LB_OPEN(1, sum[1]), sum[2]);
        }
        fresh = LB_NAME(lb_tanh)(lbv_add(LB_OWN(2), sum[2]));
        lbv_put(next + unit, 1, units - unit,
                lbv_fma(LB_OPEN(0, sum[0]), lbv_sub(state, fresh), fresh));
    }
}

#undef LB_OWN
#undef LB_OPEN

LB_TARGET LB_APART void LB_NAME(lb_recur)(const lb_layer *l, const void *weights,
                                          const float *input, float *stage, float *output) {
    const size_t units = l->span, steps = l->out_length / units - 1, of_step = l->taps * units;
    const float *hidden = input + steps * of_step;
    float *cell = output + steps * units;
    memcpy(cell, hidden + units, units * sizeof(float));
    for (size_t step = 0; step < steps; step++, input += of_step, hidden = output, output += units)
        if (l->op == LB_LSTM) LB_NAME(lb_lstm_step)(l, weights, input, hidden, cell, output);
        else LB_NAME(lb_gru_step)(l, weights, input, hidden, stage, output);
}
