/* Atrial fibrillation: intervals with no order in them, and no P wave that repeats. A network
 * judges the last 32 beats after every fourth. */

#define LB_AF_EVERY 4
#define LB_AF_LEAST 8 /* beats that can be judged */
#define LB_AF_START 16 /* AF that shows within so many beats was there from the first */
#define LB_ATRIAL_MEMORY 20
#define LB_LONGEST_INTERVAL_S 2.5f

/* Chosen by cross-validation over records. */
static const lb_rule lb_af_rule = {0.25f, 0.0f, 3, 5, 4};
#define LB_AF_OPENS_AT_END 0.5f /* a strip may be over before the sum is full */

/* `values` are a beat's: see lb_observe_event. Slopes are compared, since they have no baseline. */
static void lb_learn_atria(lb_atria *a, const float *values) {
    float qrs[LB_COMPLEX], slopes[LB_ATRIAL] = {0}, mean = 0, drift = 0, rate, likeness;
    const float *wave = values + LB_ATRIAL;
    for (int i = 0; i < LB_COMPLEX; i++) mean += wave[i] / LB_COMPLEX;
    for (int i = 0; i < LB_COMPLEX; i++) qrs[i] = wave[i] - mean;
    for (int i = 2; i < LB_ATRIAL; i++) drift += slopes[i] = values[i] - values[i - 2];
    for (int i = 2; i < LB_ATRIAL; i++) slopes[i] -= drift / (LB_ATRIAL - 2);

    if (a->beats) {
        rate = 1 / (float)a->beats;
        likeness = lb_cosine(qrs, a->qrs, LB_COMPLEX);
        a->like_qrs += rate * (likeness - a->like_qrs);
        a->odd_qrs += rate * ((likeness < 0.8f ? 1.0f : 0.0f) - a->odd_qrs);
        a->like_mean += rate * (lb_cosine(slopes + 4, a->mean + 4, 16) - a->like_mean);
        a->like_last += rate * (lb_cosine(slopes + 4, a->last + 4, 16) - a->like_last);
    }
    a->beats += a->beats < LB_ATRIAL_MEMORY;
    rate = 1 / (float)a->beats;
    for (int i = 0; i < LB_ATRIAL; i++) {
        float miss = slopes[i] - a->mean[i];
        if (a->beats > 4 && a->spread[i] > 0) miss = lb_within(miss, 3 * a->spread[i]);
        a->mean[i] += rate * miss, a->last[i] = slopes[i];
        if (a->beats > 1) a->spread[i] += (lb_abs(miss) - a->spread[i]) / (float)(a->beats - 1);
    }
    for (int i = 0; i < LB_COMPLEX; i++) a->qrs[i] += rate * (qrs[i] - a->qrs[i]);
    a->size += rate * (lb_norm(qrs, LB_COMPLEX) - a->size);
}

/* 29 features: how large the usual wave is along the way, how well it repeats, and its shape. */
static float *lb_describe_atria(const lb_atria *a, float *feature) {
    float high = 0, low = 0, spread = 0, bend = 0;
    for (int i = 0; i < LB_COMPLEX; i++)
        high = lb_most(high, a->qrs[i]), low = lb_most(low, -a->qrs[i]);
    for (int from = 2; from < LB_ATRIAL - 3; from += 4) {
        float usual = 0, miss = 0;
        for (int i = from; i < from + 5; i++) usual += lb_abs(a->mean[i]), miss += a->spread[i];
        *feature++ = lb_versus(usual, miss);
        *feature++ = lb_versus(usual, 0.1f * a->size);
    }
    for (int i = 6; i < 20; i++) {
        spread += a->spread[i];
        bend = lb_most(bend, lb_abs(a->mean[i + 1] - a->mean[i - 2]));
    }
    for (int i = 2; i < LB_ATRIAL; i += 2) {
        const float slope = lb_over(a->mean[i] + a->mean[i + 1], spread / 7 + 0.02f * a->size);
        *feature++ = lb_squash(high < low ? -slope : slope, 1.5f);
    }
    *feature++ = lb_versus(bend, spread / 7);
    *feature++ = lb_versus(bend, 0.04f * a->size);
    *feature++ = lb_versus(spread, 0.25f * a->size);
    *feature++ = lb_versus(high, low) * lb_versus(high, low);
    *feature++ = a->like_mean;
    *feature++ = a->like_last;
    *feature++ = 2 * lb_squash(lb_most(1 - a->like_qrs, 0), 0.05f) - 1;
    *feature++ = 2 * lb_squash(a->odd_qrs, 0.15f) - 1;
    return feature;
}

/* 1 for two that are equal, a half where they differ by `tolerance`, and then towards 0. */
static float lb_alike(float difference, float tolerance) {
    return tolerance * tolerance / (tolerance * tolerance + difference * difference);
}

/* Twenty features of how intervals follow one another. They are changed to shares of the median. */
static float *lb_describe_intervals(float *x, int count, float *feature) {
    static const struct {
        int lag;
        float tolerance;
    } steps[] = {{1, 0.015f}, {1, 0.04f}, {1, 0.1f}, {1, 0.3f}, {2, 0.02f},
                 {2, 0.06f},  {2, 0.2f},  {3, 0.03f}, {3, 0.1f}};
    float sorted[LB_HISTORY], median, mean = 0, products[3] = {0, 0, 0};
    int near[4] = {0, 0, 0, 0};
    if (count < 5) return (float *)memset(feature, 0, 20 * sizeof *feature) + 20;
    lb_sort(x, count, sorted);
    median = sorted[count / 2];
    for (int i = 0; i < count; i++) x[i] /= median, mean += x[i] / (float)count;
    for (int i = 0; i < 2; i++) {
        const int rank = count / (i ? 4 : 12);
        *feature++ = 2 * lb_squash(1 - sorted[rank] / median, 0.12f) - 1;
        *feature++ = 2 * lb_squash(sorted[count - 1 - rank] / median - 1, 0.12f) - 1;
    }
    for (size_t s = 0; s < sizeof steps / sizeof *steps; s++) {
        float sum = 0;
        for (int i = steps[s].lag; i < count; i++)
            sum += lb_alike(x[i] - x[i - steps[s].lag], steps[s].tolerance);
        *feature++ = 2 * sum / (float)(count - steps[s].lag) - 1;
    }
    for (int i = 2; i < count; i++) /* as in sample entropy: pairs that match, and go on matching */
        for (int j = 1; j < i; j++) {
            const float apart = lb_abs(x[i] - x[j]);
            if (apart < 0.06f) {
                const float next = lb_abs(x[i - 1] - x[j - 1]);
                near[0]++, near[1] += next < 0.06f;
                near[2] += apart < 0.02f, near[3] += apart < 0.03f && next < 0.03f;
            }
        }
    for (int i = 0; i < 4; i++)
        *feature++ = 2 * lb_squash((float)near[i] / (float)((count - 1) * (count - 2)), 0.08f) - 1;
    *feature++ = (float)(2 * near[1] + 1) / (float)(near[0] + 1) - 1;
    for (int lag = 0; lag < 3; lag++)
        for (int i = lag; i < count; i++) products[lag] += (x[i] - mean) * (x[i - lag] - mean);
    *feature++ = lb_over(products[1], products[0] + 1e-4f);
    *feature++ = lb_over(products[2], products[0] + 1e-4f);
    return feature;
}

/* Gives 0 if too few intervals are known. */
static int lb_describe_af(const lb_rhythm *r, float *feature) {
    float all[LB_HISTORY], conducted[LB_HISTORY], total = 0;
    int count = 0, conducted_count = 0, early = 0;
    for (int i = 0; i < r->known; i++) {
        const float interval = lb_least(r->intervals[i], LB_LONGEST_INTERVAL_S);
        if (!(interval > 0)) continue;
        all[count++] = interval, total += interval, early += r->supraventricular >> i & 1;
        if (r->conducted >> i & 1) conducted[conducted_count++] = interval;
    }
    if (count < LB_AF_LEAST - 2) return 0;
    *feature++ = lb_squash(total / (float)count - 0.75f, 0.25f);
    *feature++ = (float)count / 16 - 1;
    *feature++ = 2 * (float)conducted_count / (float)count - 1;
    feature = lb_describe_intervals(all, count, feature);
    feature = lb_describe_intervals(conducted, conducted_count, feature);
    feature = lb_describe_atria(&r->atria, feature);
    *feature++ = 2 * lb_squash((float)early / (float)count, 0.15f) - 1;
    *feature++ = 2 * lb_squash((float)(r->known - count), 3) - 1;
    *feature = 2 * lb_squash(r->doubt, 0.1f) - 1;
    return 1;
}

static void lb_judge_af(lb_rhythm *r) {
    float features[LB_AF_FEATURES], logits[2], odds;
    const int oldest = r->known - 1;
    int change;
    r->unjudged = 0;
    if (!lb_describe_af(r, features)) return;
    if (r->port.witness) r->port.witness(r->port.user, r->samples[oldest], r->samples[0], features);
    lb_logits(r->port.af_network, features, LB_AF_FEATURES, logits, 2);
    odds = (logits[1] - logits[0]) * (float)r->known / LB_HISTORY; /* few beats say less */
    change = lb_weigh(r->episodes + LB_AF, &lb_af_rule, odds,
                      lb_beat_ago(r, r->known <= LB_AF_START ? oldest : oldest / 2),
                      lb_beat_ago(r, oldest / 2));
    if (change == LB_OPENS) lb_announce(r, LB_AF);
    if (change == LB_CLOSES) lb_close(r, LB_AF);
}

static void lb_follow_af(lb_rhythm *r) {
    if (++r->unjudged >= LB_AF_EVERY && r->known >= LB_AF_LEAST) lb_judge_af(r);
}

/* No more beats will join those that are known, so what holds now held to the last of them. */
static void lb_settle_af(lb_rhythm *r) {
    lb_episode *e = r->episodes + LB_AF;
    if (r->unjudged > 1) lb_judge_af(r);
    if (e->state == LB_SUSPECTED && e->evidence >= LB_AF_OPENS_AT_END &&
        r->beats <= 2 * LB_HISTORY) {
        e->evidence = 0;
        lb_announce(r, LB_AF);
    }
    if (e->state == LB_REPORTED && e->evidence < lb_af_rule.most) lb_extend(e, lb_beat_ago(r, 0));
    lb_close(r, LB_AF);
}
