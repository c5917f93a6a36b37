/* QRS detection. Every peak of the QRS band's envelope is a candidate. A small network
 * calls it a beat, no beat or noise, from its shape, its neighbours and the beats so far. */

#include "front_detector_weights.h"

#define LB_LAG 8        /* steps by which the band trails the signal, and the envelope the band */
#define LB_AHEAD 80     /* steps of envelope that are known past the last candidate of a block */
#define LB_ALONE 8      /* a candidate is the highest for so many steps on each side */
#define LB_REFRACTORY 24
#define LB_FAINT 0.08f  /* of the level and of its neighbours: too low to put to the network */
#define LB_QUIET 0.2f   /* of the level: noise below it may only be a pause */
#define LB_LOW 0.3f     /* of the level: it may be a P wave */
#define LB_PROMINENCE 45 /* the feature that sets a candidate against 5 times its background */
#define LB_PROMINENT (-0.3f) /* its least for a first beat: 2.7 times the background */
#define LB_VALLEY 0.4f       /* or else the envelope must fall to this share of it */
#define LB_EDGE LB_TICKS_IN(0.07) /* a QRS so near an end of the recording is cut */
#define LB_MARGIN LB_TICKS_IN(0.16) /* and so near its last sample, it must be like the others */
#define LB_LIVELY 0.15f /* of the QRS's swing: a signal that moves more is no pause */
#define LB_SETTLED LB_TICKS_IN(2) /* before that, there may be no beat to tell noise by */
/* Log odds. */
#define LB_BEAT_ENOUGH (-1.2f)  /* to be a beat */
#define LB_BEAT_LOW 0.5f        /* for one that is as low as a P wave */
#define LB_BEAT_FIRST (-0.5f)   /* to be the first */
#define LB_BEAT_SURE 1.0f       /* to close a stretch, or to be a first that is not prominent */
#define LB_FOREIGN_SURE 2.0f    /* of no ECG, for a peak to count as foreign */
#define LB_ECG_SURE (-6.0f)     /* and for a beat in a recording that has seemed no ECG */
#define LB_NOISE_SURE 2.5f      /* of noise, as a running mean, to open one */
#define LB_NOISE_STILL 1.0f     /* and to keep it open */
#define LB_FIRST_CANDIDATE (LB_PAST * LB_STEPS - LB_AHEAD - LB_STEPS)
#define LB_HERE (LB_FIRST_CANDIDATE / LB_STEPS) /* the block that is being scored */

enum { LB_ODDS_OF_BEAT, LB_ODDS_OF_NOISE, LB_ODDS_OF_FOREIGN, LB_ODDS };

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
    for (int i = 0; i < LB_STEPS; i++) sums[i] = wide[3 * i - 12] - wide[3 * i - 36];
    *lb_advance(d->sway, LB_PAST, 1) = lb_norm(sums, LB_STEPS) / 4;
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
    const int here = LB_HERE;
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

/* A candidate, in the terms in which the wearer's habit is kept. */
static lb_habit lb_look_at(const lb_front *f, int at, int64_t tick) {
    static const short flanks[LB_FLANKS] = {-100, -86, -73, -61, -50, -40, 44,  55,
                                            66,   77,  88,  99,  110, 122, 135, 150};
    const lb_detector *d = &f->detector;
    const float *band = lb_band_at(d, at) - 8, *wide = lb_wide_at(f, tick);
    lb_habit look = {{0}, {0}, 0, 0, 0, 0};
    float slopes[16], base;
    look.level = d->envelope[at];
    for (int i = 0; i < 19; i++)
        look.wave[i] = lb_low_at(wide + (i - 9) * (3 + (i > 9 ? i - 9 : 9 - i) / 2));
    look.swing = lb_range(look.wave, 19);
    base = (look.wave[0] + look.wave[1] + look.wave[17] + look.wave[18]) / 4;
    for (int i = 0; i < 19; i++) look.wave[i] = (look.wave[i] - base) / look.level;
    for (int i = 0; i < LB_FLANKS; i++) {
        const float *near = wide + flanks[i];
        look.flanks[i] = (near[-3] + near[-1] + near[1] + near[3]) / 4 / look.level;
    }
    lb_straighten(look.flanks, LB_FLANKS, 0, 0, look.flanks);
    for (int i = 0; i < 16; i++) slopes[i] = band[i + 1] - band[i];
    look.pitch = lb_over(lb_norm(slopes, 16), lb_norm(band, 16));
    look.floor = lb_median(d->rough + LB_HERE - 3, 7);
    return look;
}

/* Eight features, which tell a QRS at another gain from a P wave that no QRS follows. */
static void lb_describe_habit(const lb_detector *d, const lb_habit *look, float *feature) {
    const lb_habit *usual = &d->habit;
    memset(feature, 0, 8 * sizeof *feature);
    *feature++ = lb_squash(look->pitch - 0.6f, 0.2f);
    if (!d->beats) return;
    *feature++ = lb_squash(lb_versus(look->pitch, usual->pitch), 0.1f);
    *feature++ = lb_cosine(look->wave, usual->wave, LB_SHAPE);
    *feature++ = lb_versus(lb_norm(look->wave, LB_SHAPE), lb_norm(usual->wave, LB_SHAPE));
    *feature++ = lb_cosine(look->flanks, usual->flanks, LB_FLANKS);
    *feature++ = lb_versus(lb_norm(look->flanks, LB_FLANKS), lb_norm(usual->flanks, LB_FLANKS));
    *feature++ = lb_versus(2 * look->level, usual->level);
    *feature++ = lb_versus(look->floor, usual->floor);
}

static void lb_gather_features(const lb_front *f, int at, const lb_habit *look, float since,
                               float *feature) {
    static const signed char nearby[] = {-50, -39, -32, -26, -20, -15, -10, -7, -4,
                                         4,   7,   10,  15,  20,  26,  32,  39,  48, 60};
    const lb_detector *d = &f->detector;
    const float height = d->envelope[at], *band = lb_band_at(d, at);
    const int rivals[] = {lb_highest_of(d->envelope, at + 12, at + 36),
                          lb_highest_of(d->envelope, at + 36, at + 72)};
    const int wake = ((int)since - LB_REFRACTORY) / 4;
    float largest = 0;

    for (int i = -5; i <= 5; i++) largest = lb_abs(band[i]) > lb_abs(largest) ? band[i] : largest;
    for (int i = 0; i < 19; i++)
        *feature++ = lb_squash(look->wave[i], 3) * (largest < 0 ? -1.0f : 1.0f);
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
    lb_describe_habit(d, look, feature);
}

/* A layer is weights (outputs, inputs), then biases. Gives the next layer. */
static inline const float *lb_network_layer(const float *weights, const float *in, int inputs,
                                          float *out, int outputs, float least) {
    const float *biases = weights + inputs * outputs;
    for (int i = 0; i < outputs; i++)
        out[i] = lb_most(lb_product(weights + i * inputs, in, inputs) + biases[i], least);
    return biases + outputs;
}

/* odds: the log odds of a beat, of noise, and that the signal is no ECG at all. */
static void lb_run_network(const float *weights, const float *features, float *odds) {
    float first[LB_NETWORK_FIRST], second[LB_NETWORK_SECOND];
    weights = lb_network_layer(weights, features, LB_FEATURES, first, LB_NETWORK_FIRST, 0);
    weights = lb_network_layer(weights, first, LB_NETWORK_FIRST, second, LB_NETWORK_SECOND, 0);
    lb_network_layer(weights, second, LB_NETWORK_SECOND, odds, LB_ODDS, -FLT_MAX);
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

/* A beat that is much lower than usual moves the habit little, as it may be a P wave. */
static void lb_learn_habit(lb_detector *d, const lb_habit *look) {
    lb_habit *usual = &d->habit;
    const float slow = look->level < 0.4f * usual->level ? 0.01f : 0.05f;
    const float rate = d->beats < 2 * LB_RECENT ? 1 / (float)(d->beats + 1) : slow;
    for (int i = 0; i < LB_SHAPE; i++) lb_approach(usual->wave + i, look->wave[i], rate);
    for (int i = 0; i < LB_FLANKS; i++) lb_approach(usual->flanks + i, look->flanks[i], rate);
    lb_approach(&usual->pitch, look->pitch, rate);
    lb_approach(&usual->level, look->level, rate);
    lb_approach(&usual->floor, look->floor, rate);
    lb_approach(&usual->swing, look->swing, lb_most(rate, 0.2f));
}

static void lb_learn_beat(lb_detector *d, int at, float since) {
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

/* Hum has an even envelope. Beats have valleys between them, however fast they come. */
static int lb_stands_out(const lb_detector *d, int at, const float *features) {
    float lowest = d->envelope[at];
    for (int i = 1; i <= LB_REFRACTORY; i++) lowest = lb_least(lowest, d->envelope[at + i]);
    return features[LB_PROMINENCE] >= LB_PROMINENT || lowest < LB_VALLEY * d->envelope[at];
}

/* Whether too little of a QRS is there to tell it from a drift, or to label it. */
static int lb_is_cut_off(const lb_front *f, int64_t tick, const lb_habit *look) {
    const lb_detector *d = &f->detector;
    if (tick < LB_EDGE || tick > f->last_tick - LB_EDGE || lb_missing_near(f, tick, LB_EDGE / 2))
        return 1;
    return tick > f->last_tick - LB_MARGIN && lb_cosine(look->wave, d->habit.wave, LB_SHAPE) < 0.8f;
}

static int lb_seems_foreign(const lb_front *f) {
    return f->foreign >= 7 && f->foreign > f->peaks / 3;
}

/* Whether the last three seconds are still enough to be a pause, by the measure of the beats. */
static int lb_is_still(const lb_front *f) {
    const lb_detector *d = &f->detector;
    const float movement = lb_most(lb_median(d->sway, LB_PAST), lb_median(d->rough, LB_PAST) / 3);
    return d->beats && !lb_seems_foreign(f) && movement < LB_LIVELY * d->habit.swing;
}

/* Candidates far lower than the beats say nothing of noise: they may lie in a pause. */
static void lb_weigh_noise(lb_front *f, int at, int64_t tick, const float *odds) {
    lb_detector *d = &f->detector;
    if (d->envelope[at] <= LB_QUIET * d->level) return;
    lb_approach(&d->noise, lb_within(odds[LB_ODDS_OF_NOISE], 4), 0.5f);
    if (d->noise > (f->faults ? LB_NOISE_STILL : LB_NOISE_SURE) && tick > LB_SETTLED)
        lb_fault(f, LB_NOISE, lb_unexplained_from(f, tick), tick);
    if (d->envelope[at] >= d->highest[lb_highest_of(d->highest, LB_HERE - 2, LB_HERE + 3)])
        f->peaks++, f->foreign += odds[LB_ODDS_OF_FOREIGN] > LB_FOREIGN_SURE;
}

/* Whether there is a beat at index `at` of the envelope, which is `tick`. */
static int lb_detect(lb_front *f, const lb_port *port, int at, int64_t tick) {
    lb_detector *d = &f->detector;
    const int64_t ticks = d->beats ? tick - f->detected : LB_HZ;
    const float since = (float)(ticks < 4 * LB_HZ ? (int)ticks : 4 * LB_HZ) / 3;
    float features[LB_FEATURES], odds[LB_ODDS], least = d->beats ? LB_BEAT_ENOUGH : LB_BEAT_FIRST;
    lb_habit look;
    if (since < LB_REFRACTORY || !lb_is_candidate(d, at)) return 0;
    look = lb_look_at(f, at, tick);
    if (lb_is_cut_off(f, tick, &look)) return 0;
    lb_gather_features(f, at, &look, since, features);
    if (!d->beats && !lb_stands_out(d, at, features)) return 0;
    if (port->witness) port->witness(port->user, lb_sample_at(f, tick), look.level, features);
    lb_run_network(port->network ? port->network : lb_detector_weights, features, odds);
    lb_weigh_noise(f, at, tick, odds);
    if (!d->beats && features[LB_PROMINENCE] < LB_PROMINENT) least = LB_BEAT_SURE;
    if (look.level < LB_LOW * d->level) least = LB_BEAT_LOW;
    if (f->faults && tick >= f->from) {
        if (tick <= f->until) return 0;
        least = LB_BEAT_SURE;
    }
    if (odds[LB_ODDS_OF_BEAT] <= least || odds[LB_ODDS_OF_NOISE] > LB_NOISE_SURE) return 0;
    if (lb_seems_foreign(f) && odds[LB_ODDS_OF_FOREIGN] > LB_ECG_SURE) return 0;
    lb_learn_habit(d, &look);
    lb_learn_beat(d, at, since);
    f->detected = tick;
    return 1;
}
