/* Unreadable stretches. One opens at a fault, and lasts until a beat is found clear of all faults.
 * Gaps, flat lines and clipping show in the samples themselves; the detector reports noise. */

#define LB_FAULT_MARGIN LB_TICKS_IN(0.2)
#define LB_PIECE LB_TICKS_IN(4)
#define LB_GAP_S 0.04f   /* a shorter one is bridged */
#define LB_CLIP_S 0.017f /* so long at an extreme is clipping, if it was reached steeply: */
#define LB_CLIP_ENTRY 0.08f /* by this share of the range, within about 10 ms */
#define LB_LARGEST_SAMPLE 1e15f /* its square must not overflow */

static void lb_fault(lb_front *f, int kind, int64_t from, int64_t to) {
    const int64_t earliest = f->broken ? f->from : f->label < 0 ? 0 : f->peak + LB_FAULT_MARGIN / 2;
    from -= LB_FAULT_MARGIN, to += LB_FAULT_MARGIN;
    if (from < earliest) from = earliest;
    if (!f->faults || from < f->from) f->from = from;
    if (!f->faults || to > f->until) f->until = to;
    f->faults |= 1u << kind;
}

/* The tick by which the last beat is over, and a margin. */
static int64_t lb_last_wave(const lb_front *f) {
    return f->label < 0 ? 0 : f->peak + 3 * LB_FAULT_MARGIN;
}

/* Reports the open stretch as far as `tick`, by the plainest of its faults. */
static void lb_report_stretch(lb_front *f, int64_t tick) {
    lb_event event = {LB_GAP, 0, 0, 0};
    while (!(f->faults >> event.kind & 1)) event.kind++;
    event.sample = lb_sample_at(f, f->from), event.end = lb_sample_at(f, tick);
    if (event.end > event.sample) f->listener(f->user, &event);
    if (tick > f->from) f->from = tick;
    f->broken = 1;
}

static void lb_watch_init(lb_watch *w, float fs_hz) {
    w->second = (uint32_t)fs_hz;
    w->least_gap = (uint32_t)(LB_GAP_S * fs_hz + 0.5f);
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

/* Gives the sample less the first one. A missing sample repeats the last. */
static inline float lb_watch_sample(lb_front *f, float sample) {
    lb_watch *w = &f->watch;
    if (!(lb_abs(sample) < LB_LARGEST_SAMPLE)) {
        w->missing += w->missing < w->second;
        if (w->missing >= w->least_gap) lb_fault_of_last(f, LB_GAP, w->missing);
        return w->value;
    }
    if (!w->started) w->started = 1, w->origin = sample;
    sample -= w->origin;
    w->missing = 0;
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
    return sample;
}
