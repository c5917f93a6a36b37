/* Activations and other functions of one value, to about float32's precision, without libm. */

/* 2^n times Taylor's series of what is left. It is constant beyond about 88 either way. */
LB_KERNEL lbv_floats LB_NAME(lb_exp)(lbv_floats x) {
    static const float series[] = {1 / 120.f, 1 / 24.f, 1 / 6.f, 1 / 2.f, 1, 1};
    lbv_floats biased, n, sum = lbv_all(1 / 720.f);
    x = lbv_clamp(x, lbv_all(-86), lbv_all(88));
    biased = lbv_whole(lbv_fma(x, lbv_all(1.44269504f), lbv_all(127.5f)));
    n = lbv_sub(biased, lbv_all(127));
    x = lbv_fma(n, lbv_all(-0.693359375f), x); /* log 2 in two parts, the first exact */
    x = lbv_fma(n, lbv_all(2.12194440e-4f), x);
    LB_UNROLL for (int i = 0; i < 6; i++) sum = lbv_fma(sum, x, lbv_all(series[i]));
    return lbv_mul(sum, lbv_power(biased));
}

LB_KERNEL lbv_floats LB_NAME(lb_sigmoid)(lbv_floats x) {
    const lbv_floats one = lbv_all(1);
    const lbv_floats negated = lbv_sub(lbv_all(0), lbv_max(x, lbv_all(-60)));
    return lbv_div(one, lbv_add(one, LB_NAME(lb_exp)(negated)));
}

LB_KERNEL lbv_floats LB_NAME(lb_tanh)(lbv_floats x) {
    return lbv_fma(LB_NAME(lb_sigmoid)(lbv_add(x, x)), lbv_all(2), lbv_all(-1));
}

/* Abramowitz and Stegun's 7.1.26. */
LB_KERNEL lbv_floats LB_NAME(lb_erf)(lbv_floats x) {
    static const float terms[] = {-1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f, 0};
    const lbv_floats one = lbv_all(1), held = lbv_clamp(x, lbv_all(-6), lbv_all(6));
    const lbv_floats negated = lbv_sub(lbv_all(0), held);
    const lbv_floats t = lbv_div(one, lbv_fma(lbv_max(held, negated), lbv_all(0.3275911f), one));
    const lbv_floats sign = lbv_clamp(lbv_mul(held, lbv_all(1e30f)), lbv_all(-1), one);
    lbv_floats sum = lbv_all(1.061405429f);
    LB_UNROLL for (int i = 0; i < 5; i++) sum = lbv_fma(sum, t, lbv_all(terms[i]));
    return lbv_mul(sign, lbv_sub(one, lbv_mul(sum, LB_NAME(lb_exp)(lbv_mul(held, negated)))));
}

#ifndef LB_RARE_FUNCTIONS
#define LB_RARE_FUNCTIONS
/* x is 2^n times a number near 1, whose logarithm is the series of 2 atanh. */
static float lb_log(float x) {
    const uint32_t bits = (uint32_t)lb_quad(&x) & 0x7FFFFFFF;
    const int32_t n = (int32_t)((bits + 0x4AFB0D) >> 23) - 127;
    const float near = lb_from_bits(bits - (uint32_t)n * (1u << 23));
    const float s = (near - 1) / (near + 1), z = s * s;
    if (!(x > 0)) return lb_from_bits(x == 0 ? 0xFF800000u : 0x7FC00000u);
    return (float)n * 0.693147181f +
           2 * s * (1 + z * (1 / 3.f + z * (1 / 5.f + z * (1 / 7.f + z / 9))));
}

/* Heron's method, from a guess that halves the exponent. */
static float lb_sqrt(float x) {
    float root = lb_from_bits(((uint32_t)lb_quad(&x) >> 1) + 0x1FC00000u);
    if (!(x > 0)) return x == 0 ? 0 : lb_from_bits(0x7FC00000u);
    for (int i = 0; i < 3; i++) root = 0.5f * (root + x / root);
    return root;
}
#endif

/* In place. */
LB_TARGET LB_APART void LB_NAME(lb_apply)(const lb_layer *l, size_t size, float *x) {
    const lbv_floats zero = lbv_all(0), alpha = lbv_all(l->alpha);
    const uint32_t function = l->function;
    if (function >= LB_LOG) {
        for (size_t i = 0; i < size; i++) x[i] = function == LB_LOG ? lb_log(x[i]) : lb_sqrt(x[i]);
        return;
    }
    for (size_t i = 0; i < size; i += LB_WIDTH) {
        const lbv_floats in = lbv_take(x + i, 1, size - i);
        const lbv_floats above = lbv_max(in, zero), below = lbv_min(in, zero);
        lbv_floats out;
        switch (function) {
        case LB_LEAKY: out = lbv_fma(below, alpha, above); break;
        case LB_ELU:
            out = lbv_fma(lbv_sub(LB_NAME(lb_exp)(below), lbv_all(1)), alpha, above);
            break;
        case LB_SIGMOID: out = LB_NAME(lb_sigmoid)(in); break;
        case LB_TANH: out = LB_NAME(lb_tanh)(in); break;
        case LB_EXP: out = LB_NAME(lb_exp)(in); break;
        default: out = LB_NAME(lb_erf)(in);
        }
        lbv_put(x + i, 1, size - i, out);
    }
}
