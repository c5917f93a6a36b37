/* Unreadable stretches. One opens at a fault, and lasts until a beat is found clear of all faults,
 * or the signal lies still. A brief gap is bridged, and is a stretch for its own length alone.
 * Gaps, flat lines and clipping show in the samples themselves; the detector reports noise. */

#define LB_FAULT_MARGIN LB_TICKS_IN(0.2)
#define LB_PIECE LB_TICKS_IN(4)
#define LB_SILENCE LB_TICKS_IN(2.5) /* so long without a beat is either a pause or noise */
#define LB_GAP_S 0.04f      /* a shorter one is not reported */
#define LB_LONG_GAP_S 0.25f /* a shorter one is brief */
#define LB_CLIP_S 0.017f /* so long at an extreme is clipping, if it was reached steeply: */
#define LB_CLIP_ENTRY 0.08f /* by this share of the range, within about 10 ms */
#define LB_LARGEST_SAMPLE 1e15f /* its square must not overflow */

static inline int64_t lb_later(int64_t a, int64_t b) { return a > b ? a : b; }

/* The first tick that a new stretch may hold. */
static int64_t lb_first_free(const lb_front *f) {
    return lb_later(f->reported, f->label < 0 ? 0 : f->peak + LB_FAULT_MARGIN / 2);
}

static void lb_fault(lb_front *f, int kind, int64_t from, int64_t to) {
    from = lb_later(from - LB_FAULT_MARGIN, lb_first_free(f)), to += LB_FAULT_MARGIN;
    if (!f->faults || from < f->from) f->from = from;
    if (!f->faults || to > f->until) f->until = to;
    f->faults |= 1u << kind;
}

/* Where noise that is noticed at `tick` began: after the last beat, but not far into a pause. */
static int64_t lb_unexplained_from(const lb_front *f, int64_t tick) {
    const int64_t from = lb_later(f->peak + 3 * LB_FAULT_MARGIN, tick - LB_SILENCE);
    return f->label < 0 ? 0 : from < tick ? from : tick;
}

static void lb_report(lb_front *f, const lb_port *port, int kind, int64_t from, int64_t to) {
    lb_event event = {0, 0, 0, 0};
    event.kind = kind;
    event.sample = lb_sample_at(f, lb_later(from, f->reported)), event.end = lb_sample_at(f, to);
    if (event.end > event.sample && !port->given) port->listener(port->user, &event);
    f->reported = lb_later(f->reported, to);
}

/* Reports the brief gaps that begin before `tick`, but for those that the open stretch holds.
 * No beat may be waiting. Gives their count. */
static int lb_report_gaps(lb_front *f, const lb_port *port, int64_t tick) {
    int count = 0;
    for (; count < f->gap_count && f->gaps[count].from < tick; count++) {
        const lb_ticks gap = f->gaps[count];
        const int64_t end = f->faults && f->from < tick ? f->from : tick;
        if (gap.from < end)
            lb_report(f, port, LB_GAP, lb_later(gap.from, f->label < 0 ? 0 : f->peak + 3),
                      gap.to < end ? gap.to : end);
    }
    f->gap_count -= count;
    for (int i = 0; i < f->gap_count; i++) f->gaps[i] = f->gaps[i + count];
    return count;
}

/* Reports the open stretch as far as `tick`, by the plainest of its faults. */
static void lb_report_stretch(lb_front *f, const lb_port *port, int64_t tick) {
    int kind = LB_GAP;
    while (!(f->faults >> kind & 1)) kind++;
    lb_report_gaps(f, port, tick);
    if (tick > f->from) lb_report(f, port, kind, f->from, tick), f->from = tick;
}

/* How many of the ticks within `reach` of `tick` lie in brief gaps, or beyond the recording. */
static int lb_missing_near(const lb_front *f, int64_t tick, int reach) {
    const int64_t from = tick - reach, to = tick + reach;
    int64_t count = lb_later(-from, 0) + lb_later(to - f->last_tick, 0);
    for (const lb_ticks *gap = f->gaps; gap < f->gaps + f->gap_count; gap++)
        count += lb_later((gap->to < to ? gap->to : to) - lb_later(gap->from, from), 0);
    return (int)count;
}

static void lb_watch_init(lb_watch *w, float fs_hz) {
    w->second = (uint32_t)fs_hz;
    w->least_gap = (uint32_t)(LB_GAP_S * fs_hz + 0.5f);
    w->long_gap = (uint32_t)(LB_LONG_GAP_S * fs_hz + 0.5f);
    w->least_clip = (uint32_t)lb_most(LB_CLIP_S * fs_hz, 3);
    w->follow = 1 / (1 + 0.01f * fs_hz);
}

static void lb_fault_of_last(lb_front *f, int kind, uint32_t samples) {
    const int64_t tick = f->now + f->filled;
    const uint32_t second = f->watch.second;
    lb_fault(f, kind, tick - lb_ticks_of(f, (int32_t)(samples < second ? samples : second)), tick);
}

static void lb_watch_plateau(lb_front *f) {
    const lb_watch *w = &f->watch;
    const float high = lb_most(w->high[0], w->high[1]), low = lb_least(w->low[0], w->low[1]);
    if (w->held >= w->second)
        lb_fault_of_last(f, LB_FLAT, w->held);
    else if ((w->value == high || w->value == low) && w->entry > LB_CLIP_ENTRY * (high - low))
        lb_fault_of_last(f, LB_CLIPPED, w->held);
}

/* The next `samples` are missing. So many brief gaps that they cannot wait are one long fault. */
static void lb_note_gap(lb_front *f, uint32_t samples) {
    const int64_t from = f->now + f->filled + lb_ticks_of(f, 2 * (int32_t)f->resampler.group);
    const lb_ticks gap = {from, from + lb_ticks_of(f, (int32_t)samples)};
    if (samples < f->watch.least_gap) return;
    if (samples < f->watch.long_gap && f->gap_count < LB_GAPS)
        f->gaps[f->gap_count++] = gap;
    else
        lb_fault(f, LB_GAP, gap.from, gap.to);
}

/* Of a sample that is not missing, less the first one. */
static inline void lb_watch_sample(lb_front *f, float sample) {
    lb_watch *w = &f->watch;
    {
        const int same = sample == w->value; /* often either way, so kept out of branches */
        w->held = same ? w->held + (w->held < w->second) : 0;
        w->entry = same ? w->entry : lb_abs(sample - w->trail);
    }
    if (w->held >= w->least_clip) {
        lb_watch_plateau(f);
        w->trail = sample;
    }
    w->value = sample;
    w->trail += w->follow * (sample - w->trail);
    if (++w->age == w->second) {
        w->high[1] = w->high[0], w->low[1] = w->low[0];
        w->high[0] = w->low[0] = sample, w->age = 0;
    }
    w->high[0] = lb_most(w->high[0], sample), w->low[0] = lb_least(w->low[0], sample);
}
