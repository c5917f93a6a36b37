/* The monitor's second half: findings in, in their order, and reports out. */

#define LB_PAUSE_S 3.0f
#define LB_BRIEF_S 0.5f    /* of a stretch */
#define LB_FORGETS_S 10.0f /* with no beat for so long, the rhythm that follows is a new one */
#define LB_SCOPE_S ((float)(LB_SCOPE * LB_SCOPE_TICKS) / LB_HZ)
#define LB_PLAINLY_NOT (-8.0f) /* the log odds of a frame that has no features */

/* Chosen by cross-validation over records. */
static const lb_rule lb_vf_rule = {0.75f, 0.5f, 2, 3, 1.5f};
static const lb_rule lb_wide_rule = {2.0f, 0.0f, 2, 8, 4};

static void lb_rhythm_start(lb_rhythm *r, float fs_hz) {
    memset(r, 0, offsetof(lb_rhythm, port));
    r->fs_hz = fs_hz;
}

static void lb_rhythm_init(lb_rhythm *r, float fs_hz,
                           void (*listener)(void *, const lb_monitor_report *), void *user) {
    lb_rhythm_start(r, fs_hz);
    r->port.listener = listener, r->port.user = user, r->port.witness = NULL;
    r->port.af_network.weights = lb_af_weights, r->port.af_network.numbers = lb_af_numbers;
    r->port.vf_network.weights = lb_vf_weights, r->port.vf_network.numbers = lb_vf_numbers;
}

/* Of the last few intervals; 0 if none is known, and in a pause or in fibrillation. */
static float lb_heart_rate(const lb_rhythm *r) {
    float intervals[LB_RATE_INTERVALS], total = 0;
    const int count = lb_latest_intervals(r, intervals);
    for (int i = 0; i < count; i++) total += intervals[i];
    return r->episodes[LB_PAUSE].state == LB_REPORTED ? 0 : lb_over(60 * (float)count, total);
}

static void lb_forget_rhythm(lb_rhythm *r) {
    lb_break_runs(r);
    lb_settle_af(r);
    lb_close(r, LB_BRADYCARDIA);
    lb_close(r, LB_TACHYCARDIA);
    memset(&r->atria, 0, sizeof r->atria);
    memset(r->intervals, 0, sizeof r->intervals);
    r->known = r->unjudged = r->joined = 0;
}

/* There has been neither a beat nor a fault up to `sample`. */
static void lb_quiet_until(lb_rhythm *r, int64_t sample) {
    lb_episode *e = r->episodes + LB_PAUSE;
    if (lb_seconds(r, r->quiet_since, sample) < LB_PAUSE_S) return;
    lb_suspect(e, lb_time_ago(r, r->quiet_since, 0));
    lb_extend(e, lb_time_ago(r, sample, 0));
    lb_announce(r, LB_PAUSE);
}

/* Something else than a pause takes up the time from `sample` to `end`. */
static void lb_end_quiet(lb_rhythm *r, int64_t sample, int64_t end) {
    lb_quiet_until(r, sample);
    lb_close(r, LB_PAUSE);
    if (end > r->quiet_since) r->quiet_since = end;
}

static void lb_remember_beat(lb_rhythm *r, const lb_finding *beat, int label, float confidence) {
    const uint32_t ventricular = label == 'V' || (label == 'F' && r->ventricular & 1);
    const float interval = r->joined ? lb_seconds(r, r->samples[0], beat->sample) : 0;
    lb_put_first(r->intervals, LB_HISTORY, interval);
    memmove(r->samples + 1, r->samples, sizeof r->samples - sizeof *r->samples);
    r->samples[0] = beat->sample;
    r->ventricular = r->ventricular << 1 | ventricular;
    r->supraventricular = r->supraventricular << 1 | (label == 'S');
    r->conducted = r->conducted << 1 | !(r->ventricular & 3);
    r->beats++, r->known += r->known < LB_HISTORY, r->joined = 1;
    r->doubt += (1 - confidence - r->doubt) / (float)r->known;
    if (!ventricular) lb_learn_atria(&r->atria, beat->values);
}

/* Whatever is taken for a beat in fibrillation is ventricular, and is no part of any rhythm. */
static void lb_take_beat(lb_rhythm *r, const lb_finding *beat, lb_monitor_report *report) {
    const lb_episode *vf = r->episodes + LB_VF;
    const int in_vf = vf->state == LB_REPORTED && !(vf->evidence > 0);
    if (in_vf && report->label != 'V') report->label = 'V', report->confidence = 0.5f;
    r->port.listener(r->port.user, report);
    lb_end_quiet(r, beat->sample, beat->sample);
    if (in_vf) return;
    lb_remember_beat(r, beat, report->label, report->confidence);
    lb_follow_af(r);
    lb_follow_runs(r);
}

/* A lost packet may hide a beat, so the interval across it is not known. It ends no run. */
static void lb_take_stretch(lb_rhythm *r, const lb_finding *stretch) {
    lb_end_quiet(r, stretch->sample, stretch->end);
    r->joined = 0;
    if (lb_seconds(r, stretch->sample, stretch->end) >= LB_BRIEF_S) lb_break_runs(r);
}

/* A lasting VT that the signal shows, even where its beats are lost or taken for normal ones. */
static void lb_follow_wide(lb_rhythm *r, float odds, lb_mark first, lb_mark last) {
    lb_episode *vt = r->episodes + LB_VT;
    const int change = lb_weigh(&r->wide, &lb_wide_rule, odds, first, last);
    if (change == LB_OPENS) r->wide.state = LB_REPORTED;
    if (r->wide.state != LB_REPORTED) return;
    lb_suspect(vt, r->wide.first);
    lb_extend(vt, r->wide.last);
    lb_announce(r, LB_VT);
    if (change != LB_CLOSES) return;
    if (!lb_is_fast_run(r, r->ventricular)) lb_close(r, LB_VT);
    r->wide.state = LB_ABSENT, r->wide.evidence = 0;
}

static void lb_close_wide(lb_rhythm *r) {
    lb_close(r, LB_VT);
    r->wide.state = LB_ABSENT, r->wide.evidence = 0;
}

static void lb_take_frame(lb_rhythm *r, const lb_finding *frame) {
    enum { OTHER, VT, VF, CLASSES };
    lb_episode *vf = r->episodes + LB_VF;
    float logits[CLASSES] = {0, LB_PLAINLY_NOT, LB_PLAINLY_NOT};
    /* A verdict turns about when the new rhythm fills two thirds of the scope. */
    const int opening = lb_seconds(r, 0, frame->sample) < LB_SCOPE_S + 0.5f;
    const lb_mark first = lb_time_ago(r, frame->sample,
                                      opening ? LB_SCOPE_S + 1 : LB_SCOPE_S * 2 / 3);
    const lb_mark last = lb_time_ago(r, frame->sample, LB_SCOPE_S / 3);
    int change;
    if (frame->length) lb_logits(r->port.vf_network, frame->values, LB_VALUES, logits, CLASSES);

    change = lb_weigh(vf, &lb_vf_rule, logits[VF] - lb_most(logits[OTHER], logits[VT]), first,
                      last);
    if (change == LB_OPENS) {
        lb_forget_rhythm(r);
        lb_close_wide(r);
        lb_announce(r, LB_VF);
    }
    if (change == LB_CLOSES) lb_close(r, LB_VF);
    if (vf->state != LB_REPORTED)
        lb_follow_wide(r, lb_most(logits[VT], logits[VF]) - logits[OTHER], first, last);

    if (vf->state == LB_REPORTED) lb_end_quiet(r, 0, vf->last.sample);
    else if (r->wide.state == LB_REPORTED) lb_end_quiet(r, 0, r->wide.last.sample);
    else if (vf->state == LB_ABSENT && r->wide.state == LB_ABSENT) lb_quiet_until(r, frame->end);
    if (r->known && lb_seconds(r, r->samples[0], frame->sample) > LB_FORGETS_S) lb_forget_rhythm(r);
}

static void lb_take_end(lb_rhythm *r, int64_t end) {
    lb_episode *vf = r->episodes + LB_VF, *vt = r->episodes + LB_VT;
    if (vf->state == LB_REPORTED && !(vf->evidence > 0)) lb_extend(vf, lb_time_ago(r, end, 0));
    if (r->wide.state == LB_REPORTED && !(r->wide.evidence > 0))
        lb_extend(vt, lb_time_ago(r, end, 0));
    if (vf->state != LB_REPORTED && r->wide.state != LB_REPORTED) lb_end_quiet(r, end, end);
    lb_forget_rhythm(r);
    lb_close_wide(r);
    lb_close(r, LB_VF);
}

/* Of x <= 0, to six places and without libm: the 16th power of a short series. */
static float lb_exp(float x) {
    const float small = lb_most(x, -16) / 16;
    float power = 1;
    for (int term = 7; term; term--) power = 1 + power * small / (float)term;
    for (int i = 0; i < 4; i++) power *= power;
    return power;
}

/* What a model's outputs stand for. */
typedef struct {
    const char *letters; /* an AAMI class for each */
    int count, are_probabilities;
} lb_outputs;

/* The confidence is the sum of the probabilities of the outputs that stand for the label. */
static void lb_label(const lb_outputs *outputs, const float *logits, lb_monitor_report *report) {
    float own = 0, all = 0;
    int best = 0;
    for (int i = 1; i < outputs->count; i++) best = logits[i] > logits[best] ? i : best;
    for (int i = 0; i < outputs->count; i++) {
        const float odds =
            outputs->are_probabilities ? logits[i] : lb_exp(logits[i] - logits[best]);
        all += odds, own += outputs->letters[i] == outputs->letters[best] ? odds : 0;
    }
    report->label = outputs->letters[best], report->confidence = lb_over(own, all);
}

/* `logits` are the model's, if the finding is a beat. */
static void lb_rhythm_take(lb_rhythm *r, const lb_finding *finding, const lb_outputs *outputs,
                           const float *logits) {
    lb_monitor_report report = {0, 0, 0, 0, 0, 0, 0, 0};
    report.kind = finding->kind, report.sample = finding->sample, report.end = finding->end;
    if (finding->kind == LB_FRAME) {
        lb_take_frame(r, finding);
    } else if (finding->kind == LB_END) {
        lb_take_end(r, finding->sample);
    } else if (finding->kind == LB_BEAT) {
        lb_label(outputs, logits, &report);
        lb_take_beat(r, finding, &report);
    } else {
        r->port.listener(r->port.user, &report);
        lb_take_stretch(r, finding);
    }
}
