/* Sums that give the same bits on every CPU, and the fixed filters. */

#define LB_LANES 8

#ifdef __OPTIMIZE_SIZE__
#define LB_UNROLLED _Pragma("GCC unroll 8")
#define LB_ONE_COPY __attribute__((noinline))
#else
#define LB_UNROLLED
#define LB_ONE_COPY inline
#endif

#ifdef __GNUC__
static inline float lb_abs(float x) { return __builtin_fabsf(x); } /* one instruction, and no libm */
#else
static inline float lb_abs(float x) { return x < 0 ? -x : x; }
#endif
static inline float lb_most(float a, float b) { return a > b ? a : b; }
static inline float lb_least(float a, float b) { return a < b ? a : b; }
static inline float lb_within(float x, float limit) { return lb_least(lb_most(x, -limit), limit); }
static inline float lb_over(float a, float b) { return b > 0 ? a / b : 0; }

/* tanh(log(a / b) / 2), of two that are not negative: a ratio that is bounded and needs no libm. */
static inline float lb_versus(float a, float b) { return lb_over(a - b, a + b); }

/* Into (-1, 1), and steepest within `knee` of zero. */
static inline float lb_squash(float x, float knee) { return x / (lb_abs(x) + knee); }

/* Clang can define __ARM_FP for a build that it allows no float registers. */
#if defined(__GNUC__) && defined(__ARM_FP) && !defined(__SOFTFP__) && \
    __ARM_ARCH_PROFILE == 'M' && !defined(__ARM_FEATURE_MVE)
#define LB_LANE(sum, a, b) "vmul.f32 " a ", " a ", " b "\n\tvadd.f32 " sum ", " sum ", " a "\n\t"

/* Compilers load a Cortex-M's floats one by one, where one instruction loads eight. */
static inline void lb_add_products(float *sums, const float **a, const float **b) {
    __asm__("vldmia %8!, {s0-s7}\n\tvldmia %9!, {s8-s15}\n\t"
            LB_LANE("%0", "s0", "s8") LB_LANE("%1", "s1", "s9") LB_LANE("%2", "s2", "s10")
            LB_LANE("%3", "s3", "s11") LB_LANE("%4", "s4", "s12") LB_LANE("%5", "s5", "s13")
            LB_LANE("%6", "s6", "s14") LB_LANE("%7", "s7", "s15")
            : "+t"(sums[0]), "+t"(sums[1]), "+t"(sums[2]), "+t"(sums[3]), "+t"(sums[4]),
              "+t"(sums[5]), "+t"(sums[6]), "+t"(sums[7]), "+r"(*a), "+r"(*b)
            :
            : "d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7", "memory");
}
#else
/* The lanes are unrolled even in a build for size, which would else keep their sums in memory. */
static inline void lb_add_products(float *sums, const float **a, const float **b) {
    LB_UNROLLED
    for (int lane = 0; lane < LB_LANES; lane++) sums[lane] += (*a)[lane] * (*b)[lane];
    *a += LB_LANES, *b += LB_LANES;
}
#endif

/* `count` is a multiple of LB_LANES. The order of the sum is fixed, and suits vector units. */
static LB_ONE_COPY float lb_product(const float *a, const float *b, int count) {
    float sums[LB_LANES] = {0};
    for (int i = 0; i < count; i += LB_LANES) lb_add_products(sums, &a, &b);
    return ((sums[0] + sums[4]) + (sums[2] + sums[6])) +
           ((sums[1] + sums[5]) + (sums[3] + sums[7]));
}

static inline float lb_norm(const float *a, int count) { return sqrtf(lb_product(a, a, count)); }

static inline float lb_cosine(const float *a, const float *b, int count) {
    return lb_over(lb_product(a, b, count), lb_norm(a, count) * lb_norm(b, count));
}

/* From the lowest to the highest. */
static float lb_range(const float *values, int count) {
    float low = values[0], high = low;
    for (int i = 1; i < count; i++) low = lb_least(low, values[i]), high = lb_most(high, values[i]);
    return high - low;
}

static void lb_sort(const float *values, int count, float *sorted) {
    for (int i = 0; i < count; i++) {
        int rank = 0; /* counted without branches, which is quickest for so few */
        for (int j = 0; j < i; j++) rank += values[j] <= values[i];
        for (int j = i + 1; j < count; j++) rank += values[j] < values[i];
        sorted[rank] = values[i];
    }
}

/* Of 1 to LB_INTERVALS values. */
static float lb_median(const float *values, int count) {
    float sorted[LB_INTERVALS];
    lb_sort(values, count, sorted);
    return (sorted[(count - 1) / 2] + sorted[count / 2]) / 2;
}

static inline void lb_approach(float *mean, float value, float rate) {
    *mean += rate * (value - *mean);
}

/* Drops the first `by` of `count` values, and gives the room that this leaves at the end. */
static inline float *lb_advance(float *values, int count, int by) {
#if defined(__ARM_ARCH_PROFILE) && __ARM_ARCH_PROFILE == 'M'
    /* A microcontroller's memmove may copy byte by byte, and a plain loop is compiled to it. */
    volatile float *to = values;
    const int odd = (count - by) % LB_LANES;
    for (int i = 0; i < odd; i++) to[i] = to[i + by];
    for (int i = odd; i < count - by; i += LB_LANES) {
        LB_UNROLLED
        for (int lane = 0; lane < LB_LANES; lane++) to[i + lane] = to[i + lane + by];
    }
#else
    memmove(values, values + by, (size_t)(count - by) * sizeof *values);
#endif
    return values + count - by;
}

static inline void lb_put_first(float *values, int count, float value) {
    memmove(values + 1, values, (size_t)(count - 1) * sizeof *values);
    values[0] = value;
}

/* Windowed sincs, each centred on tap count / 2 - 1. The band is 6 to 24 Hz and sums to zero. The
 * low-pass falls from 25 to 50 Hz, so that mains hum and the device's own rate leave no mark. */
static const float lb_band_taps[48] = {
    -0.002487f, -0.001995f, -0.001207f, -0.000437f, -0.000165f, -0.000956f, -0.003338f, -0.007660f,
    -0.013948f, -0.021807f, -0.030390f, -0.038455f, -0.044517f, -0.047067f, -0.044843f, -0.037085f,
    -0.023742f, -0.005570f, 0.015891f, 0.038480f, 0.059694f, 0.077038f, 0.088394f, 0.092344f,
    0.088394f, 0.077038f, 0.059694f, 0.038480f, 0.015891f, -0.005570f, -0.023742f, -0.037085f,
    -0.044843f, -0.047067f, -0.044517f, -0.038455f, -0.030390f, -0.021807f, -0.013948f, -0.007660f,
    -0.003338f, -0.000956f, -0.000165f, -0.000437f, -0.001207f, -0.001995f, -0.002487f, 0.000000f};
static const float lb_low_taps[32] = {
    0.000000f, 0.002584f, 0.006024f, 0.008313f, 0.006879f, -0.000000f, -0.011641f, -0.024100f,
    -0.030730f, -0.024296f, 0.000000f, 0.041804f, 0.094511f, 0.146535f, 0.184733f, 0.198769f,
    0.184733f, 0.146535f, 0.094511f, 0.041804f, 0.000000f, -0.024296f, -0.030730f, -0.024100f,
    -0.011641f, -0.000000f, 0.006879f, 0.008313f, 0.006024f, 0.002584f, 0.000000f, 0.000000f};
/* Smooths the band's square, over about a tenth of a second. */
static const float lb_envelope_taps[16] = {
    0.001093f, 0.008253f, 0.025252f, 0.052064f, 0.084649f, 0.116126f, 0.138933f, 0.147259f,
    0.138933f, 0.116126f, 0.084649f, 0.052064f, 0.025252f, 0.008253f, 0.001093f, 0.000000f};
