/* The episodes that are defined by labels and intervals alone. Each function is called once the
 * latest beat has joined the history. */

#define LB_FAST_S 0.6f       /* 100 a minute */
#define LB_STILL_FAST_S 0.63f /* 95 */
#define LB_BRADYCARDIA_S 1.2f       /* 50 */
#define LB_STILL_BRADYCARDIA_S 1.13f /* 53 */
#define LB_RUN_GAP_S 0.8f    /* a longer interval ends a run */
#define LB_RATE_INTERVALS 8
#define LB_RATE_LASTS_S 10.0f
#define LB_MOST_STRAYS 2

/* The last three beats all have their bit in `labels`, and come at over 100 a minute. */
static int lb_is_fast_run(const lb_rhythm *r, uint32_t labels) {
    return (labels & 7) == 7 && lb_seconds(r, r->samples[2], r->samples[0]) < 2 * LB_FAST_S;
}

static int lb_keeps_pace(const lb_rhythm *r, const lb_episode *e) {
    return r->intervals[0] < lb_least(1.2f * lb_mean_interval(r, e), LB_FAST_S);
}

static void lb_start_run(lb_rhythm *r, int kind) {
    lb_suspect(r->episodes + kind, lb_beat_ago(r, 2));
    lb_extend(r->episodes + kind, lb_beat_ago(r, 0));
    lb_announce(r, kind);
}

/* A beat or two with another label do not end it, if they keep its pace. */
static void lb_follow_vt(lb_rhythm *r) {
    lb_episode *e = r->episodes + LB_VT;
    const int ventricular = r->ventricular & 1;
    r->strays = ventricular ? 0 : r->strays + (r->strays <= LB_MOST_STRAYS);
    if (e->state != LB_REPORTED) {
        if (lb_is_fast_run(r, r->ventricular)) lb_start_run(r, LB_VT);
    } else if (ventricular && r->intervals[0] < LB_RUN_GAP_S &&
               lb_least(r->intervals[0], r->intervals[1]) < 1.1f * LB_FAST_S) {
        lb_extend(e, lb_beat_ago(r, 0));
    } else if (r->wide.state != LB_REPORTED &&
               (r->strays > LB_MOST_STRAYS || !lb_keeps_pace(r, e))) {
        lb_close(r, LB_VT);
    }
}

/* Beats stop looking early once a run has gone on. So one that set in abruptly lasts as long as its
 * pace does, whatever the labels. */
static void lb_follow_svt(lb_rhythm *r) {
    lb_episode *e = r->episodes + LB_SVT;
    const int af = r->episodes[LB_AF].state;
    if (e->state != LB_REPORTED) {
        if (af != LB_ABSENT || !lb_is_fast_run(r, r->supraventricular)) return;
        r->before_svt = lb_most(r->intervals[3], r->intervals[4]);
        lb_start_run(r, LB_SVT);
    } else {
        const int early = r->supraventricular & 1 && r->intervals[0] < LB_RUN_GAP_S;
        const int abrupt = lb_mean_interval(r, e) < 0.75f * r->before_svt;
        const int paced = abrupt && lb_keeps_pace(r, e) && (r->ventricular & 3) != 3;
        if (af != LB_REPORTED && (early || paced)) lb_extend(e, lb_beat_ago(r, 0));
        else lb_close(r, LB_SVT);
    }
}

/* Exactly two V in a row, of which the second lies so many beats back. */
static void lb_find_couplet(lb_rhythm *r, int ago) {
    lb_episode *e = r->episodes + LB_COUPLET;
    if ((r->ventricular & ((8u << ago) - 1)) != 3u << ago) return;
    if (r->samples[ago] <= r->episodes[LB_VT].last.sample || r->intervals[ago] > LB_BRADYCARDIA_S)
        return;
    e->first = lb_beat_ago(r, ago + 1), e->last = lb_beat_ago(r, ago);
    lb_report_episode(r, LB_COUPLET, 0);
}

/* Three lone V, each `period` beats after the last. It shows at the beat after the third. */
static void lb_follow_pattern(lb_rhythm *r, int kind, int period) {
    lb_episode *e = r->episodes + kind;
    const uint32_t pattern = 2u | 2u << period | 2u << 2 * period;
    if ((r->ventricular & ((8u << 2 * period) - 1)) == pattern) {
        lb_suspect(e, lb_beat_ago(r, 1 + 2 * period));
        lb_extend(e, lb_beat_ago(r, 1));
        lb_announce(r, kind);
    } else if (r->beats - e->last.beats > period) {
        lb_close(r, kind);
    }
}

/* Writes up to LB_RATE_INTERVALS of the latest that are known, and gives their count. */
static int lb_latest_intervals(const lb_rhythm *r, float *intervals) {
    int count = 0;
    for (int i = 0; i < r->known && count < LB_RATE_INTERVALS; i++)
        if (r->intervals[i] > 0) intervals[count++] = r->intervals[i];
    return count;
}

static int lb_is_beyond(int kind, float interval, int begun) {
    if (kind == LB_BRADYCARDIA)
        return interval > (begun ? LB_STILL_BRADYCARDIA_S : LB_BRADYCARDIA_S);
    return interval > 0 && interval < (begun ? LB_STILL_FAST_S : LB_FAST_S);
}

/* By the median interval, which one pause or one early beat does not move. */
static void lb_follow_rate(lb_rhythm *r, int kind, float median) {
    lb_episode *e = r->episodes + kind;
    int ago = 0;
    if (!lb_is_beyond(kind, median, e->state == LB_REPORTED)) {
        lb_close(r, kind);
        return;
    }
    while (ago < r->known - 1 && ago < LB_RATE_INTERVALS &&
           lb_is_beyond(kind, r->intervals[ago], 0))
        ago++;
    lb_suspect(e, lb_beat_ago(r, ago));
    if (lb_is_beyond(kind, r->intervals[0], 1)) lb_extend(e, lb_beat_ago(r, 0));
    if (lb_seconds(r, e->first.sample, e->last.sample) >= LB_RATE_LASTS_S) lb_announce(r, kind);
}

static void lb_follow_runs(lb_rhythm *r) {
    float intervals[LB_RATE_INTERVALS];
    const int count = lb_latest_intervals(r, intervals);
    lb_follow_vt(r);
    lb_follow_svt(r);
    if (r->episodes[LB_VT].state != LB_REPORTED) lb_find_couplet(r, 1);
    lb_follow_pattern(r, LB_BIGEMINY, 2);
    lb_follow_pattern(r, LB_TRIGEMINY, 3);
    if (count >= LB_RATE_INTERVALS / 2) {
        const float median = lb_median(intervals, count);
        lb_follow_rate(r, LB_BRADYCARDIA, median);
        lb_follow_rate(r, LB_TACHYCARDIA, median);
    }
}

/* The next beat will not be known to follow the last. */
static void lb_break_runs(lb_rhythm *r) {
    if (r->episodes[LB_VT].state != LB_REPORTED) lb_find_couplet(r, 0);
    if (r->wide.state != LB_REPORTED) lb_close(r, LB_VT);
    lb_close(r, LB_SVT);
    lb_close(r, LB_BIGEMINY);
    lb_close(r, LB_TRIGEMINY);
    r->ventricular = r->supraventricular = 0;
}
