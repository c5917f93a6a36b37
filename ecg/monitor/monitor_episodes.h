/* The life of an episode. It may first be suspected, which nobody hears of. It is reported as
 * ongoing once it meets its definition, and again when it is over. */

/* Converted in halves, since a small core has no instruction for 64 bits. */
static float lb_as_float(int64_t count) {
    return (float)(int32_t)(count >> 32) * 4294967296.0f + (float)(uint32_t)count;
}

static float lb_seconds(const lb_rhythm *r, int64_t from, int64_t to) {
    return to > from ? lb_as_float(to - from) / r->fs_hz : 0;
}

/* The beat so many before the latest. */
static lb_mark lb_beat_ago(const lb_rhythm *r, int ago) {
    lb_mark mark;
    mark.sample = r->samples[ago], mark.beats = r->beats - ago;
    return mark;
}

/* So many seconds, which are few, before `sample`. */
static lb_mark lb_time_ago(const lb_rhythm *r, int64_t sample, float seconds) {
    lb_mark mark;
    sample -= (int32_t)(seconds * r->fs_hz);
    mark.sample = sample > 0 ? sample : 0, mark.beats = r->beats;
    return mark;
}

static float lb_mean_interval(const lb_rhythm *r, const lb_episode *e) {
    return lb_over(lb_seconds(r, e->first.sample, e->last.sample),
                   lb_as_float(e->last.beats - e->first.beats));
}

static void lb_report_episode(lb_rhythm *r, int kind, int ongoing) {
    const lb_episode *e = r->episodes + kind;
    const float rate = lb_over(60, lb_mean_interval(r, e));
    const int beats_are_lost = kind == LB_VT && r->wide.state == LB_REPORTED && rate < 90;
    lb_monitor_report report = {LB_EPISODE, 0, 0, 0, 0, 0, 0, 0};
    report.label = kind, report.ongoing = ongoing;
    report.sample = e->first.sample, report.end = e->last.sample;
    if (kind != LB_VF && kind != LB_PAUSE && !beats_are_lost) {
        report.beats = e->last.beats - e->first.beats + 1;
        report.heart_rate_bpm = rate;
    }
    r->port.listener(r->port.user, &report);
}

/* It never starts before the last of its kind has ended. */
static void lb_suspect(lb_episode *e, lb_mark first) {
    if (e->state != LB_ABSENT) return;
    e->first = first.sample < e->last.sample ? e->last : first;
    e->last = e->first, e->state = LB_SUSPECTED;
}

static void lb_extend(lb_episode *e, lb_mark last) {
    if (last.sample >= e->last.sample) e->last = last;
}

static void lb_announce(lb_rhythm *r, int kind) {
    if (r->episodes[kind].state == LB_REPORTED) return;
    r->episodes[kind].state = LB_REPORTED;
    lb_report_episode(r, kind, 1);
}

static void lb_close(lb_rhythm *r, int kind) {
    lb_episode *e = r->episodes + kind;
    if (e->state == LB_REPORTED) lb_report_episode(r, kind, 0);
    e->state = LB_ABSENT, e->evidence = 0;
}

/* How a network's log odds are summed into a decision. */
typedef struct {
    float to_start, to_stay; /* odds above which a verdict counts for the episode */
    float most;              /* that one verdict counts for, either way */
    float opens, closes;     /* the sums that it takes */
} lb_rule;

enum { LB_NO_CHANGE, LB_OPENS, LB_CLOSES };

/* Page's cumulative sum. The verdict is about the time from `first` to `last`. */
static int lb_weigh(lb_episode *e, const lb_rule *rule, float odds, lb_mark first, lb_mark last) {
    if (e->state == LB_REPORTED) {
        e->evidence = lb_most(e->evidence + lb_within(rule->to_stay - odds, rule->most), 0);
        if (odds > rule->to_stay) lb_extend(e, last);
        return e->evidence >= rule->closes ? LB_CLOSES : LB_NO_CHANGE;
    }
    e->evidence = lb_most(e->evidence + lb_within(odds - rule->to_start, rule->most), 0);
    if (!(e->evidence > 0)) {
        e->state = LB_ABSENT;
        return LB_NO_CHANGE;
    }
    lb_suspect(e, first);
    if (odds > rule->to_start) lb_extend(e, last);
    if (e->evidence < rule->opens) return LB_NO_CHANGE;
    e->evidence = 0;
    return LB_OPENS;
}
