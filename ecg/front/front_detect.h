/* QRS detection. Every peak of the QRS band's envelope is a candidate. A small network
 * calls it a beat, no beat or noise, from its shape, its neighbours and the beats so far. */

#include "front_detector_weights.h"

#define LB_LAG 8        /* steps by which the band trails the signal, and the envelope the band */
#define LB_AHEAD 80     /* steps of envelope that are known past the last candidate of a block */
#define LB_ALONE 8      /* a candidate is the highest for so many steps on each side */
#define LB_REFRACTORY 24
#define LB_FAINT 0.08f  /* of the level and of its neighbours: too low to put to the network */
#define LB_QUIET 0.2f   /* of the level: noise below it may only be a pause */
#define LB_PROMINENCE 45 /* the feature that sets a candidate against 5 times its background */
#define LB_PROMINENT (-0.3f) /* its least for a first beat: 2.7 times the background */
#define LB_SETTLED LB_TICKS_IN(2) /* before that, there may be no beat to tell noise by */
/* Log odds, chosen by cross-validation over DS1's records. */
#define LB_BEAT_ENOUGH (-0.5f)  /* to be a beat */
#define LB_BEAT_SURE 1.0f       /* to be the first, or to close a stretch */
#define LB_NOISE_SURE 2.5f      /* of noise, as a running mean, to open one */
#define LB_NOISE_STILL 1.0f     /* and to keep it open */
#define LB_FIRST_CANDIDATE (LB_PAST * LB_STEPS - LB_AHEAD - LB_STEPS)

/* The band at index `at` of the envelope. */
static inline const float *lb_band_at(const lb_detector *d, int at) {
    return d->band + LB_BAND - LB_LAG - LB_PAST * LB_STEPS + at;
}

/* The first tick of the block whose candidates are being scored. */
static inline int64_t lb_scored_tick(const lb_front *f) {
    return f->now - 3 * (2 * LB_LAG + LB_AHEAD + LB_STEPS);
}

static void lb_filter_block(lb_front *f) {
    lb_detector *d = &f->detector;
    const float *wide = lb_wide_at(f, f->now - LB_TICKS - 3 * LB_LAG);
    float *band = lb_advance(d->band, LB_BAND, LB_STEPS);
    float *envelope = lb_advance(d->envelope, LB_PAST * LB_STEPS, LB_STEPS);
    float squares[2 * LB_STEPS], sums[LB_STEPS], bends[LB_TICKS], highest = 0, total = 0;
    for (int i = 0; i < LB_STEPS; i++) band[i] = lb_product(wide + 3 * i - 23, lb_band_taps, 48);
    for (int i = 0; i < 2 * LB_STEPS; i++) squares[i] = band[i - LB_STEPS] * band[i - LB_STEPS];
    for (int i = 0; i < LB_STEPS; i++) sums[i] = lb_product(squares + i + 1, lb_envelope_taps, 16);
    for (int i = 0; i < LB_STEPS; i++) {
        envelope[i] = sqrtf(sums[i]);
        highest = lb_most(highest, envelope[i]), total += envelope[i];
    }
    for (int i = 0; i < LB_TICKS; i++) bends[i] = wide[i - 27] - 2 * wide[i - 24] + wide[i - 21];
    *lb_advance(d->highest, LB_PAST, 1) = highest;
    *lb_advance(d->mean, LB_PAST, 1) = total / LB_STEPS;
    *lb_advance(d->rough, LB_PAST, 1) = lb_norm(bends, LB_TICKS) / 7;
}

static int lb_highest_of(const float *values, int first, int end) {
    int best = first;
    for (int i = first + 1; i < end; i++) best = values[i] > values[best] ? i : best;
    return best;
}

/* The cosine between the band there and the template, at the best of a few shifts. */
static float lb_likeness(const lb_detector *d, int at, int *shift) {
    const float *band = lb_band_at(d, at) - LB_SHAPE / 2;
    float products[5];
    for (int i = 0; i < 5; i++) products[i] = lb_product(band + i - 2, d->shape, LB_SHAPE);
    *shift = lb_highest_of(products, 0, 5) - 2;
    return lb_over(products[*shift + 2],
                   lb_norm(band + *shift, LB_SHAPE) * lb_norm(d->shape, LB_SHAPE));
}

/* Five features about a peak, as the next beat. `since` is in steps from the last. */
static float *lb_describe_peak(const lb_detector *d, int at, float since, float *feature) {
    int shift;
    *feature++ = d->beats ? lb_versus(d->envelope[at], d->level) : 0;
    *feature++ = lb_likeness(d, at, &shift);
    *feature++ = d->beats > 1 ? lb_versus(since, d->interval) : 0;
    *feature++ = d->beats > 1 ? lb_abs(lb_squash(since / d->interval - 1, 0.1f)) : 0;
    *feature++ = lb_squash((float)(int)since - 40, 30);
    return feature;
}

/* Sixteen features from the three seconds about a candidate, as far as the recording has them. */
static float *lb_describe_scene(const lb_front *f, float height, float *feature) {
    const lb_detector *d = &f->detector;
    const int here = LB_FIRST_CANDIDATE / LB_STEPS;
    const int64_t age = f->now - 2 * LB_TICKS, over = f->now - LB_TICKS - f->last_tick;
    const int first = age < LB_PAST * LB_TICKS ? LB_PAST - (int)age / LB_TICKS : 0;
    const int end = over > 0 ? LB_PAST - (int)over / LB_TICKS : LB_PAST;
    const int start = first < here ? first : here, count = (end > here ? end : here + 1) - start;
    float sorted[LB_PAST];
    lb_sort(d->highest + start, count, sorted);
    for (int i = 0; i < 4; i++) *feature++ = lb_versus(height, sorted[(count - 1) * (9 - i) / 9]);
    *feature++ = lb_versus(sorted[count - 1 - count / 8], 4 * sorted[count / 2]);
    lb_sort(d->mean + start, count, sorted);
    for (int i = 1; i < 4; i++) *feature++ = lb_versus(height, 5 * sorted[count * i / 5]);
    *feature++ = d->beats ? lb_versus(d->level, 5 * sorted[count / 2]) : 0;
    for (int side = -4; side <= 2; side += 6) {
        const float *rough = d->rough + here + side, *mean = d->mean + here + side;
        *feature++ = lb_versus(height, 3 * lb_least(rough[0], lb_least(rough[1], rough[2])));
        *feature++ = lb_versus(height, 2 * (mean[0] + mean[1] + mean[2]));
    }
    *feature++ = lb_versus(height, lb_most(d->rough[here], d->rough[here + 1]));
    *feature++ = (float)start / LB_PAST;
    *feature++ = (float)(LB_PAST - start - count) / 6;
    return feature;
}

static void lb_gather_features(const lb_front *f, int at, int64_t tick, float since, float *feature) {
    static const signed char nearby[] = {-50, -39, -32, -26, -20, -15, -10, -7, -4,
                                         4,   7,   10,  15,  20,  26,  32,  39,  48, 60};
    const lb_detector *d = &f->detector;
    const float height = d->envelope[at], *band = lb_band_at(d, at), *wide = lb_wide_at(f, tick);
    const int rivals[] = {lb_highest_of(d->envelope, at + 12, at + 36),
                          lb_highest_of(d->envelope, at + 36, at + 72)};
    const int wake = ((int)since - LB_REFRACTORY) / 4;
    float wave[19], base, largest = 0;

    for (int i = -5; i <= 5; i++) largest = lb_abs(band[i]) > lb_abs(largest) ? band[i] : largest;
    for (int i = 0; i < 19; i++)
        wave[i] = lb_low_at(wide + (i - 9) * (3 + (i > 9 ? i - 9 : 9 - i) / 2));
    base = (wave[0] + wave[1] + wave[17] + wave[18]) / 4;
    for (int i = 0; i < 19; i++)
        *feature++ = lb_squash((wave[i] - base) / height, 3) * (largest < 0 ? -1.0f : 1.0f);
    for (int i = 0; i < 19; i++) *feature++ = lb_versus(2 * d->envelope[at + nearby[i]], height);
    *feature++ = d->beats > 1 && wake < LB_WAKE ? lb_versus(d->wake[wake], height / 2) : -1;
    feature = lb_describe_scene(f, height, feature);
    feature = lb_describe_peak(d, at, since, feature);
    for (int i = 0; i < 2; i++) {
        feature = lb_describe_peak(d, rivals[i], since + (float)(rivals[i] - at), feature);
        *feature++ = lb_versus(d->envelope[rivals[i]], height);
        *feature++ = (float)(rivals[i] - at) / 36 - 1;
    }
    *feature++ = d->beats ? lb_versus(height, d->heights[0]) : 0;
    *feature++ = d->beats > 1 ? lb_versus(since, d->intervals[0]) : 0;
    *feature++ = d->beats > 1 ? lb_versus(d->interval, 90) : 0;
    *feature++ = d->likeness;
    *feature++ = lb_squash(d->unrest, 0.1f);
    *feature++ = (float)d->beats / LB_RECENT;
}

/* A layer is weights (outputs, inputs), then biases. Gives the next layer. */
static inline const float *lb_network_layer(const float *weights, const float *in, int inputs,
                                          float *out, int outputs, float least) {
    const float *biases = weights + inputs * outputs;
    for (int i = 0; i < outputs; i++)
        out[i] = lb_most(lb_product(weights + i * inputs, in, inputs) + biases[i], least);
    return biases + outputs;
}

/* odds: the log odds of a beat, and of noise. */
static void lb_run_network(const float *weights, const float *features, float *odds) {
    float first[LB_NETWORK_FIRST], second[LB_NETWORK_SECOND];
    weights = lb_network_layer(weights, features, LB_FEATURES, first, LB_NETWORK_FIRST, 0);
    weights = lb_network_layer(weights, first, LB_NETWORK_FIRST, second, LB_NETWORK_SECOND, 0);
    lb_network_layer(weights, second, LB_NETWORK_SECOND, odds, 2, -FLT_MAX);
}

/* A T wave follows every beat, and an early beat only some. So this falls quickly and rises slowly.
 * It stays a beat behind, since the last wake holds the very candidate that it is compared with. */
static void lb_learn_wake(lb_detector *d, int at) {
    for (int i = 0; i < LB_WAKE; i++) {
        const int first = at + LB_REFRACTORY + 4 * i - 1;
        const float change = d->last_wake[i] - d->wake[i];
        d->wake[i] += change * (d->beats < 2 ? 1 : change < 0 ? 0.4f : 0.15f);
        d->last_wake[i] = d->envelope[lb_highest_of(d->envelope, first, first + 6)];
    }
}

static void lb_learn_beat(lb_detector *d, int at, int64_t tick, float since) {
    const float height = d->envelope[at];
    int shift;
    const float likeness = lb_likeness(d, at, &shift);
    const float *band = lb_band_at(d, at) - LB_SHAPE / 2 + (d->beats ? shift : 0);
    const float rate = lb_most(1 / (float)(d->beats + 1), 0.12f);
    for (int i = 0; i < LB_SHAPE; i++) d->shape[i] += rate * (band[i] / height - d->shape[i]);
    lb_learn_wake(d, at);
    if (d->beats) {
        d->likeness += lb_most(1 / (float)d->beats, 0.2f) * (likeness - d->likeness);
        if (d->beats > 1) d->unrest += 0.2f * (lb_abs(lb_versus(since, d->interval)) - d->unrest);
        lb_put_first(d->intervals, LB_RECENT, since);
        d->interval = lb_median(d->intervals, d->beats < LB_RECENT ? d->beats : LB_RECENT);
    }
    d->beats += d->beats < 2 * LB_RECENT;
    lb_put_first(d->heights, LB_RECENT, height);
    d->level = lb_median(d->heights, d->beats < LB_RECENT ? d->beats : LB_RECENT);
    d->last = tick;
}

static int lb_is_candidate(const lb_detector *d, int at) {
    const float *e = d->envelope + at;
    float around;
    if (!(e[0] > e[-1] && e[0] >= e[1])) return 0;
    for (int i = 2; i <= LB_ALONE; i++)
        if (e[-i] >= e[0] || e[i] > e[0]) return 0;
    around = d->highest[lb_highest_of(d->highest, LB_PAST - 12, LB_PAST)];
    return e[0] > LB_FAINT * (d->beats ? lb_least(d->level, around) : around);
}

/* Whether there is a beat at index `at` of the envelope, which is `tick`. */
static int lb_detect(lb_front *f, int at, int64_t tick) {
    lb_detector *d = &f->detector;
    const int64_t ticks = d->beats ? tick - d->last : LB_HZ;
    const float since = (float)(ticks < 4 * LB_HZ ? (int)ticks : 4 * LB_HZ) / 3;
    float features[LB_FEATURES], odds[2];
    if (since < LB_REFRACTORY || !lb_is_candidate(d, at)) return 0;
    lb_gather_features(f, at, tick, since, features);
    if (!d->beats && features[LB_PROMINENCE] < LB_PROMINENT) return 0;
    if (f->witness) f->witness(f->user, lb_sample_at(f, tick), d->envelope[at], features);
    lb_run_network(f->network, features, odds);
    if (f->faults || d->envelope[at] > LB_QUIET * d->level)
        d->noise += 0.5f * (lb_within(odds[1], 4) - d->noise);
    if (d->noise > (f->faults ? LB_NOISE_STILL : LB_NOISE_SURE) && tick > LB_SETTLED)
        lb_fault(f, LB_NOISE, lb_last_wave(f) < tick ? lb_last_wave(f) : tick, tick);
    if (f->faults && tick >= f->from && (tick <= f->until || odds[0] < LB_BEAT_SURE)) return 0;
    if (odds[0] <= (d->beats ? LB_BEAT_ENOUGH : LB_BEAT_SURE) || odds[1] > LB_NOISE_SURE) return 0;
    lb_learn_beat(d, at, tick, since);
    return 1;
}
