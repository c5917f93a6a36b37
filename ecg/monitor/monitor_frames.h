/* What the last four seconds look like as a wave, whether or not beats were found in them.
 * Fibrillation has no baseline to rest on, no steep QRS, and most of its power at 3 to 8 Hz. */

#define LB_PARTS 4
#define LB_PART (LB_SCOPE / LB_PARTS) /* a frame comes after each */
#define LB_LAGS 40
#define LB_LEVEL_FRAMES 30
#define LB_SPIKY (-0.95f) /* of the first feature: below it, the slopes are those of narrow beats */

typedef struct {
    float mean_size; /* over the root mean square: low for spikes, and 0.9 for a sine */
    float power, skew, kurtosis;
    float resting[2]; /* the share of samples under a tenth, and a quarter, of the largest */
} lb_moments;

/* Of LB_PART values. */
static lb_moments lb_moments_of(const float *values) {
    lb_moments m = {0, 0, 0, 0, {0, 0}};
    const float size = lb_norm(values, LB_PART), gain = lb_over(8, size);
    float largest = 0;
    int resting[2] = {0, 0};
    for (int i = 0; i < LB_PART; i++) {
        const float z = values[i] * gain, square = z * z;
        m.mean_size += lb_abs(z), m.skew += square * z, m.kurtosis += square * square;
        largest = lb_most(largest, lb_abs(values[i]));
    }
    for (int i = 0; i < LB_PART; i++) {
        resting[0] += lb_abs(values[i]) <= 0.1f * largest;
        resting[1] += lb_abs(values[i]) <= 0.25f * largest;
    }
    m.mean_size /= LB_PART, m.skew /= LB_PART, m.kurtosis /= LB_PART, m.power = size * size;
    for (int i = 0; i < 2; i++) m.resting[i] = (float)resting[i] / LB_PART;
    return m;
}

/* Seven features of the signal, or of its first or second difference. Also gives its power. */
static float *lb_describe_spread(const float *values, float *power, float *feature) {
    float mean_size = 0, least = 1, skew = 0, kurtosis = 0, resting[2] = {0, 0};
    float weakest = FLT_MAX, strongest = 0;
    *power = 0;
    for (int part = 0; part < LB_PARTS; part++) {
        const lb_moments m = lb_moments_of(values + part * LB_PART);
        mean_size += m.mean_size, skew += m.skew, kurtosis += m.kurtosis, *power += m.power;
        resting[0] += m.resting[0], resting[1] += m.resting[1];
        least = lb_least(least, m.mean_size);
        weakest = lb_least(weakest, m.power), strongest = lb_most(strongest, m.power);
    }
    *feature++ = lb_within(mean_size - 2.8f, 1);
    *feature++ = lb_within(3 * least - 1.9f, 1);
    *feature++ = 2 * lb_squash(lb_abs(skew), 2) - 1;
    *feature++ = 1.5f * lb_versus(kurtosis, 20);
    *feature++ = resting[0] / 2 - 1;
    *feature++ = resting[1] / 2 - 1;
    *feature++ = 2 * sqrtf(lb_over(weakest, strongest)) - 1;
    return feature;
}

/* Sixteen features of the autocorrelation: its course, its first trough, and the peak after
 * that. */
static float *lb_describe_period(const float *wave, float *feature) {
    static const unsigned char shown[] = {1, 2, 3, 4, 6, 8, 10, 13, 17};
    const int count = LB_SCOPE - LB_LAGS;
    const float *late = wave + LB_LAGS, power = lb_product(late, late, count);
    float r[LB_LAGS + 1], earlier = power, bend, shift;
    int trough = 1, peak, highest;
    r[0] = 1;
    for (int lag = 1; lag <= LB_LAGS; lag++) {
        earlier += late[-lag] * late[-lag] - late[count - lag] * late[count - lag];
        r[lag] = lb_within(lb_over(2 * lb_product(late, late - lag, count), power + earlier), 1);
    }
    while (trough < LB_LAGS - 2 && (r[trough] > 0 || r[trough + 1] < r[trough])) trough++;
    for (peak = trough + 1; peak < LB_LAGS - 1 && (r[peak] < 0 || r[peak + 1] > r[peak]);) peak++;
    for (int lag = highest = peak; lag < LB_LAGS; lag++)
        highest = r[lag] > r[highest] ? lag : highest;
    bend = 2 * r[peak] - r[peak - 1] - r[peak + 1];
    shift = lb_within(lb_over(r[peak + 1] - r[peak - 1], 2 * bend), 0.5f);

    for (size_t i = 0; i < sizeof shown; i++) *feature++ = r[shown[i]];
    *feature++ = r[trough];
    *feature++ = r[peak] + bend * shift * shift / 2;
    *feature++ = r[highest];
    *feature++ = lb_squash((float)peak + shift - 16, 6);
    *feature++ = lb_squash((float)highest - 20, 10);
    *feature++ = lb_within(lb_over(bend, 2 - 2 * r[1]), 1); /* how well the slopes repeat */
    *feature++ = r[2 * peak < LB_LAGS ? 2 * peak : peak];
    return feature;
}

/* In place, and the first becomes 0. */
static void lb_differences(float *values, int count) {
    for (int i = count - 1; i > 0; i--) values[i] -= values[i - 1];
    values[0] = 0;
}

/* Gives the count of features: LB_VALUES, or 0 where the signal is plainly no ventricular
 * rhythm. */
static int lb_describe_scope(lb_observer *o, float *features) {
    float slopes[LB_SCOPE], powers[3], *feature = features;
    const float size = lb_norm(o->scope, LB_SCOPE);
    const float bounded = o->level > 0 ? lb_least(size, 3 * o->level) : size;
    o->frames += o->frames < LB_LEVEL_FRAMES;
    o->level += (bounded - o->level) / (float)o->frames;

    memcpy(slopes, o->scope, sizeof slopes);
    lb_differences(slopes, LB_SCOPE);
    feature = lb_describe_spread(slopes, powers + 1, feature);
    if (!(powers[1] > 0) || features[0] < LB_SPIKY) return 0;
    lb_differences(slopes, LB_SCOPE);
    feature = lb_describe_spread(slopes, powers + 2, feature);
    feature = lb_describe_spread(o->scope, powers, feature);
    feature = lb_describe_period(o->scope, feature);
    *feature++ = lb_versus(powers[1], 0.3f * powers[0]);
    *feature++ = lb_versus(powers[2], 0.8f * powers[1]);
    *feature++ = lb_least(2 * lb_versus(size, 0.4f * o->level), 0); /* it has all but died away */
    return (int)(feature - features);
}
