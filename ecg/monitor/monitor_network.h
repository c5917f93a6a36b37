/* The two small networks of the monitor, run as their int8 ONNX graphs are.
 *
 * `weights` holds each layer's (outputs, inputs). `numbers` holds, for each layer: the step and the
 * zero of its uint8 input, then a scale for each output, then a bias for each. A ReLU is the clamp
 * of the next layer's input, whose zero is 0. */

#define LB_FIRST_LAYER 32
#define LB_SECOND_LAYER 16

static lb_network lb_dense(lb_network layer, const float *in, int inputs, float *out, int outputs) {
    const float step = layer.numbers[0], zero = layer.numbers[1], *scales = layer.numbers + 2;
    int16_t levels[LB_AF_FEATURES];
    for (int i = 0; i < inputs; i++) {
        const float level = lb_least(lb_most(in[i] / step + zero, 0), 255);
        levels[i] = (int16_t)((int)(level + 0.5f) - (int)zero);
    }
    for (int o = 0; o < outputs; o++) {
        int32_t sum = 0;
        for (int i = 0; i < inputs; i++) sum += layer.weights[i] * levels[i];
        out[o] = (float)sum * scales[o] + scales[outputs + o];
        layer.weights += inputs;
    }
    layer.numbers += 2 + 2 * outputs;
    return layer;
}

static void lb_logits(lb_network network, const float *in, int inputs, float *out, int outputs) {
    float first[LB_FIRST_LAYER], second[LB_SECOND_LAYER];
    network = lb_dense(network, in, inputs, first, LB_FIRST_LAYER);
    network = lb_dense(network, first, LB_FIRST_LAYER, second, LB_SECOND_LAYER);
    lb_dense(network, second, LB_SECOND_LAYER, out, outputs);
}
