/* The window of LB_WEARER: a beat beside the wearer's own normal beat and rhythm, learnt from the
 * beats so far with no labels. Its four rows are the beat, the normal beat, their difference, and
 * features. Stored models depend on every number here: another window needs another kind of cut.
 *
 * Beats are sorted into a few kinds by their QRS. The normal kind is that with the most recent
 * votes, where a beat that is early or wide has less of a vote, so that bigeminy does not win. */

#define LB_CENTRE 30 /* of a wave */
#define LB_QRS_AT (LB_CENTRE - 11)
#define LB_QRS 24
#define LB_P_AT (LB_CENTRE - 23)
#define LB_P 16
#define LB_SAME_KIND 0.1f /* the most that lb_miss may be */
#define LB_MEMORY 0.985f  /* of a vote, for each beat */
#define LB_LONG_RUN 256   /* intervals in the usual one */
#define LB_EARLY 0.85f    /* of the unhurried interval */
#define LB_RESTING_RR_S 0.8f

/* Less the straight line through the samples that are at least `clear` from the middle. */
static void lb_straighten(const float *in, int count, int middle, int clear, float *out) {
    float n = 0, x = 0, y = 0, xx = 0, xy = 0, slope, base;
    for (int i = 0; i < count; i++) {
        const float at = (float)(i - middle), used = lb_abs(at) >= (float)clear ? 1.0f : 0.0f;
        n += used, x += used * at, y += used * in[i], xx += used * at * at, xy += used * at * in[i];
    }
    slope = (n * xy - x * y) / (n * xx - x * x), base = (y - slope * x) / n;
    for (int i = 0; i < count; i++) out[i] = in[i] - base - slope * (float)(i - middle);
}

static void lb_take_wave(const lb_front *f, int64_t centre, float *wave) {
    const float *wide = lb_wide_at(f, centre - 4 * LB_CENTRE);
    for (int i = 0; i < LB_SPAN; i++) wave[i] = lb_low_at(wide + 4 * i);
    lb_straighten(wave, LB_SPAN, LB_CENTRE, 7, wave);
}

/* Of a wave, the parts that are compared. */
typedef struct {
    float qrs[LB_QRS], size;
} lb_complex;

static lb_complex lb_complex_of(const float *wave) {
    lb_complex c;
    float mean = 0;
    for (int i = 0; i < LB_QRS; i++) mean += wave[LB_QRS_AT + i];
    for (int i = 0; i < LB_QRS; i++) c.qrs[i] = wave[LB_QRS_AT + i] - mean / LB_QRS;
    c.size = lb_norm(c.qrs, LB_QRS);
    return c;
}

/* 0 for the same shape and size, and 1 for shapes that have nothing in common. */
static float lb_miss(const lb_complex *a, const lb_complex *b) {
    const float sizes = lb_versus(a->size, b->size);
    const float cosine = lb_over(lb_product(a->qrs, b->qrs, LB_QRS), a->size * b->size);
    return lb_most(1 - cosine + sizes * sizes, 0);
}

/* About 1 for a narrow QRS, and 3 for a wide one. */
static float lb_width(const lb_complex *c) {
    float slopes[LB_QRS] = {0};
    for (int i = 1; i < LB_QRS; i++) slopes[i] = c->qrs[i] - c->qrs[i - 1];
    return lb_most(lb_over(c->size, lb_norm(slopes, LB_QRS)), 0.5f);
}

static float *lb_describe_rhythm(const lb_wearer *w, float before, float after, float *feature) {
    const int known = w->known < LB_INTERVALS ? w->known : LB_INTERVALS;
    const float alone = after > 0 ? after : before > 0 ? before : LB_RESTING_RR_S;
    const float *past = known ? w->intervals : &alone, usual = known ? w->usual : alone;
    const float unhurried = known ? w->unhurried : alone;
    const int count = known ? known : 1;
    const float lately = lb_median(past, count < 8 ? count : 8);
    const float pre = before > 0 ? before : lately, post = after > 0 ? after : lately;
    float sorted[LB_INTERVALS], changes[2][16];
    lb_sort(past, count, sorted);
    {
        const float brief = sorted[count / 4], slow = sorted[count * 3 / 4];
        const float pairs[][2] = {
            {pre, lately},     {post, lately},          {pre, usual},
            {post, usual},     {pre, past[0]},          {pre, post},
            {past[0], usual},  {past[count > 1], usual}, {pre, slow},
            {pre, brief},      {lately, usual},         {pre + post, 2 * lately},
            {slow, brief},     {usual, LB_RESTING_RR_S}, {pre, LB_RESTING_RR_S},
            {pre, unhurried},  {post, unhurried},        {lately, unhurried},
        };
        for (size_t i = 0; i < sizeof pairs / sizeof *pairs; i++)
            *feature++ = lb_squash(lb_versus(pairs[i][0], pairs[i][1]), 0.2f);
    }
    for (int lag = 1; lag <= 2; lag++) { /* how much intervals differ, one and two apart */
        const int pairs = count - lag < 16 ? count - lag : 16;
        for (int i = 0; i < pairs; i++) changes[0][i] = lb_abs(lb_versus(past[i], past[i + lag]));
        lb_sort(changes[0], pairs, changes[1]);
        *feature++ = pairs > 0 ? lb_squash(changes[1][pairs / 2], 0.05f) : 0;
        if (lag == 1) *feature++ = pairs > 0 ? lb_squash(changes[1][pairs / 4], 0.03f) : 0;
    }
    *feature++ = w->hurry;
    return feature;
}

static int lb_is_early(const lb_wearer *w, float interval) {
    return interval > 0 && w->known && interval < LB_EARLY * w->unhurried;
}

static void lb_learn_interval(lb_wearer *w, float interval) {
    const int early = lb_is_early(w, interval);
    const float held = w->known > 3 ? lb_least(interval, 1.25f * w->unhurried) : interval;
    lb_put_first(w->intervals, LB_INTERVALS, interval);
    w->known += w->known < LB_LONG_RUN;
    w->usual += (interval - w->usual) / (float)w->known;
    w->unhurried += lb_most(early ? 0.006f : 0.12f, 1 / (float)w->known) * (held - w->unhurried);
    w->hurry += 0.03f * ((float)early - w->hurry);
}

/* How far a wave's P is from `normal_p`, as a share of `size`; and their cosine. */
static float lb_p_miss(const float *wave, const float *normal_p, float size, float *cosine) {
    float p[LB_P];
    lb_straighten(wave + LB_P_AT, LB_P, 0, 0, p);
    *cosine = lb_cosine(p, normal_p, LB_P);
    for (int i = 0; i < LB_P; i++) p[i] -= normal_p[i];
    return lb_least(lb_over(lb_norm(p, LB_P), size), 10) + 0.003f;
}

static lb_kind *lb_normal_kind(lb_wearer *w) {
    lb_kind *best = w->kinds;
    for (lb_kind *kind = best + 1; kind < w->kinds + LB_KINDS; kind++)
        if (kind->votes * best->width * best->width > best->votes * kind->width * kind->width)
            best = kind;
    return best;
}

/* The kind that a beat belongs to. If there is none, it replaces the one that has been seen least
 * and has the fewest votes. */
static lb_kind *lb_kind_of(lb_wearer *w, const lb_complex *beat, const lb_kind *normal) {
    lb_kind *nearest = NULL, *weakest = NULL;
    float least = LB_SAME_KIND;
    for (lb_kind *kind = w->kinds; kind < w->kinds + LB_KINDS; kind++) {
        const lb_complex own = lb_complex_of(kind->wave);
        const float miss = lb_miss(beat, &own) * (kind == normal ? 0.7f : 1);
        if (miss < least) least = miss, nearest = kind;
        if (kind == normal && w->beats) continue;
        if (!weakest || kind->votes + kind->seen < weakest->votes + weakest->seen) weakest = kind;
    }
    if (nearest) return nearest;
    memset(weakest, 0, sizeof *weakest);
    memcpy(weakest->wave, w->waves[1], sizeof weakest->wave);
    weakest->width = lb_width(beat);
    return weakest;
}

static void lb_fill_rows(const float *beat, const float *normal, float *rows) {
    const float *qrs = normal + LB_QRS_AT;
    float high = 0, low = 0, gain;
    for (int i = 0; i < LB_QRS; i++) high = lb_most(high, qrs[i]), low = lb_most(low, -qrs[i]);
    gain = lb_over(high < low ? -1.0f : 1.0f, high + low);
    for (int i = 0; i < LB_SPAN; i++) {
        rows[i] = lb_squash(lb_within(gain * beat[i], 100), 0.4f);
        rows[LB_SPAN + i] = lb_squash(lb_within(gain * normal[i], 100), 0.4f);
        rows[2 * LB_SPAN + i] = lb_squash(lb_within(gain * (beat[i] - normal[i]), 100), 0.2f);
    }
}

/* How the beat that waits compares with the normal one. */
typedef struct {
    lb_kind *normal, *kind;
    lb_complex beat, usual;
    float miss, width, p_cosine, p_miss;
} lb_match;

static lb_match lb_match_of(lb_wearer *w) {
    lb_match m = {0};
    m.beat = lb_complex_of(w->waves[1]);
    m.normal = lb_normal_kind(w), m.kind = lb_kind_of(w, &m.beat, m.normal);
    m.usual = lb_complex_of(m.normal->wave);
    m.miss = lb_miss(&m.beat, &m.usual), m.width = lb_width(&m.beat);
    return m;
}

/* Fills three rows and forty features, and gives the place of the next. */
static float *lb_describe_beat(const lb_wearer *w, lb_match *m, float before, float after,
                               float *rows) {
    const lb_complex last = lb_complex_of(w->waves[0]), next = lb_complex_of(w->waves[2]);
    float *feature = rows + 3 * LB_SPAN, normal_p[LB_P], next_p, votes = 0;

    memset(feature, 0, LB_SPAN * sizeof *feature);
    lb_fill_rows(w->waves[1], m->normal->wave, rows);
    lb_straighten(m->normal->wave + LB_P_AT, LB_P, 0, 0, normal_p);
    m->p_miss = lb_p_miss(w->waves[1], normal_p, m->usual.size, &m->p_cosine);
    lb_p_miss(w->waves[2], normal_p, m->usual.size, &next_p);
    for (int i = 0; i < LB_KINDS; i++) votes += w->kinds[i].votes;

    feature = lb_describe_rhythm(w, before, after, feature);
    *feature++ = lb_squash(m->miss, 0.1f);
    *feature++ = before > 0 ? lb_squash(lb_miss(&last, &m->usual), 0.1f) : 0;
    *feature++ = after > 0 ? lb_squash(lb_miss(&next, &m->usual), 0.1f) : 0;
    *feature++ = before > 0 ? lb_squash(lb_miss(&last, &m->beat), 0.1f) : 0;
    *feature++ = after > 0 ? lb_squash(lb_miss(&next, &m->beat), 0.1f) : 0;
    *feature++ = lb_versus(m->miss + 0.003f, 3 * w->usual_miss + 0.003f);
    *feature++ = lb_squash(lb_versus(m->beat.size, m->usual.size), 0.2f);
    *feature++ = lb_squash(lb_versus(m->width, m->normal->width), 0.2f);
    *feature++ = lb_squash(lb_versus(m->width, 1.6f), 0.3f);
    *feature++ = m->p_cosine;
    *feature++ = w->usual_p;
    *feature++ = lb_versus(m->p_miss, w->usual_p_miss);
    *feature++ = before > 0 ? lb_versus(m->p_miss, w->last_p_miss) : 0;
    *feature++ = after > 0 ? next_p : 0;
    *feature++ = lb_versus(lb_over(lb_norm(normal_p, LB_P), m->usual.size), w->usual_p_miss);
    *feature++ = lb_squash(w->usual_miss, 0.02f);
    *feature++ = lb_over(m->kind->votes, votes);
    *feature++ = 2 / (2 + (float)w->beats);
    return feature;
}

/* The beat joins its kind, where it counts as `weight` of a beat. */
static void lb_learn_shape(lb_wearer *w, const lb_match *m, float weight) {
    lb_kind *kind = m->kind;
    kind->members = lb_least(kind->members + weight, 12);
    if (kind == m->normal && w->beats) {
        const float rate = weight / lb_most(kind->members - 1, 1);
        lb_approach(&w->usual_p, m->p_cosine, rate);
        lb_approach(&w->usual_p_miss, m->p_miss, rate);
        lb_approach(&w->usual_miss, m->miss, rate);
    }
    for (int i = 0; i < LB_SPAN; i++)
        lb_approach(kind->wave + i, w->waves[1][i], weight / kind->members);
    lb_approach(&kind->width, m->width, weight / kind->members);
    w->beats += w->beats < LB_LONG_RUN;
    w->last_p_miss = m->p_miss;
}

/* Of waves[1], which then joins what is known. Intervals are in seconds, and 0 if not known. */
static void lb_wearer_window(lb_wearer *w, float before, float after, float *rows) {
    lb_match m = lb_match_of(w);
    const float vote = lb_is_early(w, before) ? 0.15f : 1;
    for (int i = 0; i < LB_KINDS; i++) w->kinds[i].votes *= LB_MEMORY;
    lb_describe_beat(w, &m, before, after, rows);
    m.kind->votes += vote;
    lb_learn_shape(w, &m, vote);
    if (before > 0) lb_learn_interval(w, before);
}

/* After an unreadable stretch the electrodes may sit elsewhere, so a few beats can outvote all. */
static void lb_wearer_doubt(lb_wearer *w) {
    float votes = 0;
    for (int i = 0; i < LB_KINDS; i++) votes += w->kinds[i].votes;
    for (int i = 0; i < LB_KINDS && votes > 4; i++) w->kinds[i].votes *= 4 / votes;
}
