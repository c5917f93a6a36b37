/* The window of LB_WEARER_2: that of LB_WEARER with 24 more features, from a signal that is cleared
 * of pacing spikes. Stored models depend on every number here too.
 *
 * It differs in who may become the normal beat. A shape that comes early and fast gets no vote, and
 * while it lasts neither the normal beat nor its rate is forgotten. So a ventricular tachycardia is
 * compared with the beats before it, however long it runs. If a recording starts in one, its votes
 * are few, and the first slower beats outvote it. */

#define LB_FAST_S 0.6f  /* 100 a minute */
#define LB_SLOW_S 1.1f  /* an escape rhythm is slower */
#define LB_LATE 1.25f   /* of the unhurried interval */
#define LB_SPIKE_ENOUGH 0.6f /* of the QRS's envelope, for a beat to count as paced */

/* How sharply the signal bends within 70 ms. */
static float lb_norm_of_bends(const float *wide) {
    float bends[24];
    for (int i = 0; i < 24; i++)
        bends[i] = wide[2 * i - 27] - 2 * wide[2 * i - 23] + wide[2 * i - 19];
    return lb_norm(bends, 24) / 5;
}

/* Of the beat whose centre is at index `at` of the envelope, in the block that is being scored. */
static lb_setting lb_setting_of(const lb_front *f, int at, int64_t centre) {
    const lb_detector *d = &f->detector;
    const float *e = d->envelope, height = e[at];
    const float spike = d->spikes[lb_highest_of(d->spikes, LB_HERE - 3, LB_HERE + 1)];
    const float clutter =
        lb_most(e[lb_highest_of(e, at - 34, at - 16)], e[lb_highest_of(e, at + 16, at + 34)]);
    lb_setting s;
    s.floor = lb_versus(8 * lb_median(d->mean + LB_HERE - 5, 11), height);
    s.sway = lb_versus(2 * lb_median(d->sway + LB_HERE - 5, 11), height);
    s.clutter = lb_versus(3 * clutter, height);
    s.sharpness = lb_versus(lb_norm_of_bends(lb_wide_at(f, centre)), height);
    s.missing = (float)(lb_missing_near(f, centre, 30) + lb_missing_near(f, centre, 120)) / 60;
    s.paced = spike > LB_SPIKE_ENOUGH * height ? 1.0f : 0.0f;
    return s;
}

/* When two beats in a row have the normal shape at another size, the gain has changed. */
static void lb_follow_gain(lb_wearer *w, float before, float after) {
    const lb_complex beat = lb_complex_of(w->waves[1]), next = lb_complex_of(w->waves[2]);
    const lb_complex usual = lb_complex_of(lb_normal_kind(w)->wave);
    const float gain = lb_over(beat.size, usual.size);
    if (!(after > 0) || lb_is_early(w, before) || (gain > 0.6f && gain < 1.7f)) return;
    if (lb_cosine(beat.qrs, usual.qrs, LB_QRS) < 0.92f || lb_miss(&beat, &next) > 0.06f) return;
    for (int kind = 0; kind < LB_KINDS; kind++)
        for (int i = 0; i < LB_SPAN; i++)
            w->kinds[kind].wave[i] = lb_within(gain * w->kinds[kind].wave[i], LB_LARGEST_SAMPLE);
}

/* The cosine with the normal P wave, which a wider QRS seems to move earlier. */
static float lb_p_likeness(const float *wave, const float *normal) {
    float own[LB_P], usual[LB_P], best = -1;
    lb_straighten(normal + LB_P_AT, LB_P, 0, 0, usual);
    for (int shift = 0; shift <= 4; shift += 2) {
        lb_straighten(wave + LB_P_AT - shift, LB_P, 0, 0, own);
        best = lb_most(best, lb_cosine(own, usual, LB_P));
    }
    return best;
}

/* How far the beat's P wave is from those of the beats on either side, as a share of the QRS. */
static float lb_p_change(const lb_wearer *w, const lb_match *m) {
    float neighbours[LB_P], cosine;
    for (int i = 0; i < LB_P; i++)
        neighbours[i] = (w->waves[0][LB_P_AT + i] + w->waves[2][LB_P_AT + i]) / 2;
    lb_straighten(neighbours, LB_P, 0, 0, neighbours);
    return lb_p_miss(w->waves[1], neighbours, m->usual.size, &cosine);
}

static float lb_ratio(float a, float b) { return lb_squash(lb_versus(a, b), 0.1f); }

/* Nine features. */
static float *lb_describe_timing(const lb_wearer *w, float before, float after, float *feature) {
    const float sinus = w->sinus, pre = before > 0 ? before : sinus;
    const float post = after > 0 ? after : sinus;
    if (!(sinus > 0)) return feature + 9;
    *feature++ = lb_ratio(pre, sinus);
    *feature++ = lb_ratio(post, sinus);
    *feature++ = lb_squash(w->unrest, 0.04f);
    *feature++ = lb_squash(lb_versus(pre, sinus) / (w->spread + 0.003f), 5);
    *feature++ = lb_squash(w->spread, 0.02f);
    *feature++ = w->known > 1 ? lb_ratio(pre, w->intervals[1]) : 0;
    *feature++ = w->known > 2 ? lb_ratio(w->intervals[2], sinus) : 0;
    *feature++ = lb_squash(w->run, 4);
    *feature++ = w->onset;
    return feature;
}

/* Eight features. */
static float *lb_describe_kinds(const lb_wearer *w, const lb_match *m, float *feature) {
    const lb_complex own = lb_complex_of(m->kind->wave);
    *feature++ = lb_squash(m->normal->calm, 3);
    *feature++ = lb_squash(lb_versus(m->normal->width, 1.6f), 0.3f);
    *feature++ = lb_squash(1 - lb_cosine(m->beat.qrs, m->usual.qrs, LB_QRS), 0.05f);
    *feature++ = lb_versus(lb_p_change(w, m), w->p_change);
    *feature++ = m->kind->earliness;
    *feature++ = lb_squash(m->kind->members, 2);
    *feature++ = lb_squash(lb_miss(&m->beat, &own), 0.03f);
    *feature++ = m->kind->p_likeness;
    return feature;
}

/* Seven features. */
static void lb_describe_setting(const lb_wearer *w, const lb_match *m, float before, float after,
                                float *feature) {
    const lb_setting *s = &w->setting;
    *feature++ = s->floor;
    *feature++ = s->sway;
    *feature++ = s->clutter;
    *feature++ = w->beats ? lb_squash(s->sharpness - m->normal->sharpness, 0.2f) : 0;
    *feature++ = lb_squash(s->missing, 0.5f);
    *feature++ = s->paced;
    *feature++ = (before > 0 ? 0 : 0.5f) - (after > 0 ? 0 : 1);
}

/* Whether another kind's interval is fast, and early by the normal kind's own, which it cannot drag
 * along. */
static int lb_outruns(const lb_match *m, float interval) {
    if (m->kind == m->normal || m->normal->votes < 1.5f) return 0;
    return interval > 0 && interval < lb_least(LB_FAST_S, LB_EARLY * m->normal->interval);
}

/* How far the beat speaks for its kind as the normal one, from 0 to 1. The kind's mean interval
 * counts too, so that a beat which is missed in a tachycardia earns the next no vote. */
static float lb_vote(const lb_wearer *w, const lb_match *m, float before, int early) {
    const float wider = m->kind->width / m->normal->width;
    const int late = before > LB_SLOW_S && w->known && before > LB_LATE * w->unhurried;
    if (m->kind == m->normal) return early ? 0.15f : 1;
    if ((early && before < LB_FAST_S) || lb_outruns(m, m->kind->interval))
        return m->miss > 0.25f || wider > 1.1f ? 0 : 0.03f;
    if (early) return wider < 0.85f ? 0.5f : wider < 1.1f ? 0.1f : 0.02f;
    if (late && wider > 1.1f) return 0.02f;
    return wider > 1.2f && m->kind->p_likeness < 0.5f ? 0.15f : 1;
}

static void lb_learn_kind(lb_wearer *w, const lb_match *m, float before, int early, int unlike) {
    lb_kind *kind = m->kind;
    const int hurried = kind == m->normal && early && w->beats;
    const float weight = !hurried ? 1 : unlike ? 0.01f : 0.15f;
    const float rate = weight / lb_least(kind->members + weight, 12);
    const float earliness = before > 0 && w->known ? lb_ratio(w->unhurried, before) : 0;
    float vote;
    lb_approach(&kind->p_likeness, lb_p_likeness(w->waves[1], m->normal->wave), rate);
    lb_approach(&kind->sharpness, w->setting.sharpness, rate);
    lb_approach(&kind->earliness, earliness, rate);
    if (before > 0) lb_approach(&kind->interval, before, kind->interval > 0 ? rate : 1);
    if (before > LB_FAST_S && !early) kind->calm = lb_least(kind->calm + 1, 100);
    if (kind == m->normal && !early)
        lb_approach(&w->p_change, lb_p_change(w, m), lb_most(0.1f, 1 / (float)(w->beats + 1)));
    vote = lb_vote(w, m, before, early);
    for (int i = 0; i < LB_KINDS; i++)
        w->kinds[i].votes *= 1 - (1 - LB_MEMORY) * vote, w->kinds[i].seen *= 0.97f;
    kind->votes += before > 0 && before < 0.52f ? 0.15f * vote : vote;
    kind->seen += 1;
    lb_learn_shape(w, m, weight);
}

static void lb_learn_timing(lb_wearer *w, float before, int early, int unlike) {
    const float unhurried = w->unhurried;
    const int normal = !early && !unlike;
    if (before > 0) {
        if (early && !(w->run > 0)) w->onset = w->known ? lb_ratio(w->intervals[0], before) : 0;
        if (early && w->run > 0)
            lb_approach(&w->unrest, lb_abs(lb_versus(before, w->intervals[0])), 0.2f + 0.8f / w->run);
        w->unrest = early ? w->unrest : 0;
        w->run = early ? lb_least(w->run + 1, 100) : 0;
        w->onset = early ? w->onset : 0;
        lb_learn_interval(w, before);
        if (early && unlike && unhurried > 0) w->unhurried = unhurried;
        if (!(w->sinus > 0)) w->sinus = before, w->spread = 0.02f;
        if (normal && w->last_was_normal) {
            const float change = lb_least(lb_abs(lb_versus(before, w->sinus)), 0.15f);
            lb_approach(&w->spread, change, lb_most(0.06f, 1 / (float)(w->known + 1)));
            lb_approach(&w->sinus, lb_least(before, 1.3f * w->sinus), 0.4f);
        } else {
            lb_approach(&w->sinus, w->unhurried, 0.03f);
        }
    }
    w->last_was_normal = normal;
}

/* Of waves[1], which then joins what is known. Intervals are in seconds, and 0 if not known. */
static void lb_wearer_2_window(lb_wearer *w, float before, float after, float *rows) {
    lb_match m;
    float *feature;
    int early, unlike;
    if (w->beats) lb_follow_gain(w, before, after);
    m = lb_match_of(w);
    feature = lb_describe_beat(w, &m, before, after, rows);
    feature = lb_describe_timing(w, before, after, feature);
    feature = lb_describe_kinds(w, &m, feature);
    lb_describe_setting(w, &m, before, after, feature);

    early = lb_is_early(w, before) || lb_outruns(&m, before);
    unlike = m.kind != m.normal || (w->beats > 2 && m.miss > lb_most(0.05f, 4 * w->usual_miss));
    lb_learn_kind(w, &m, before, early, unlike);
    lb_learn_timing(w, before, early, unlike);
}
