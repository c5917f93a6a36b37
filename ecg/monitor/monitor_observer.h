/* The monitor's first half: the front end's events, with what the episodes need of the signal. */

#define LB_SCOPE_TICKS 6      /* between two samples of the scope */
#define LB_SCOPE_LAG 24       /* ticks by which it trails the signal, for the low-pass */
#define LB_BASELINE_POLE 0.9f  /* 1 Hz */
#define LB_ATRIAL_FROM (-116) /* ticks from a beat's centre */
#define LB_COMPLEX_FROM (-24)
#define LB_NEGLIGIBLE 1e-15f  /* a dying filter would reach denormal numbers, which are slow */

static void lb_observe_event(void *user, const lb_event *event) {
    lb_observer *o = user;
    lb_finding finding = {0, 0, 0, 0, {0}};
    finding.kind = event->kind, finding.length = event->length;
    finding.sample = event->sample, finding.end = event->end;
    if (event->kind == LB_BEAT) {
        const float *centre = lb_wide_at(&o->front, o->front.centre);
        for (int i = 0; i < LB_ATRIAL; i++)
            finding.values[i] = lb_low_at(centre + LB_ATRIAL_FROM + 4 * i);
        for (int i = 0; i < LB_COMPLEX; i++)
            finding.values[LB_ATRIAL + i] = lb_low_at(centre + LB_COMPLEX_FROM + 4 * i);
    }
    o->port.listener(o->port.user, &finding);
}

static float lb_without_baseline(float *filter, float value) {
    const float first = LB_BASELINE_POLE * (filter[1] + (value - filter[0]));
    const float second = LB_BASELINE_POLE * (filter[2] + (first - filter[1]));
    filter[0] = value;
    filter[1] = lb_abs(first) < LB_NEGLIGIBLE ? 0 : first;
    return filter[2] = lb_abs(second) < LB_NEGLIGIBLE ? 0 : second;
}

static void lb_observe_block(void *user) {
    lb_observer *o = user;
    const lb_front *f = &o->front;
    const float *wide = lb_wide_at(f, f->now - LB_TICKS - LB_SCOPE_LAG);
    lb_finding frame = {LB_FRAME, 0, 0, 0, {0}};
    if (f->now > f->last_tick) return; /* the front end pads the end of a recording */
    for (int tick = 0; tick < LB_TICKS; tick += LB_SCOPE_TICKS)
        o->scope[o->scoped++] = lb_without_baseline(o->filter, lb_low_at(wide + tick));
    if (o->scoped < LB_SCOPE) return;
    frame.length = lb_describe_scope(o, frame.values);
    frame.sample = lb_sample_at(f, f->now), frame.end = lb_front_settled(f);
    lb_advance(o->scope, LB_SCOPE, LB_PART);
    o->scoped -= LB_PART;
    o->port.listener(o->port.user, &frame);
}

static int lb_observer_start(lb_observer *o, float fs_hz) {
    memset(o, 0, offsetof(lb_observer, port));
    return lb_front_init(&o->front, fs_hz);
}

static int lb_observer_init(lb_observer *o, float fs_hz, const lb_cut *cut, float *window,
                            void (*listener)(void *, const lb_finding *), void *user) {
    memset(&o->port, 0, sizeof o->port);
    o->port.front.cut = cut, o->port.front.window = window, o->port.front.user = o;
    o->port.front.listener = lb_observe_event, o->port.front.on_block = lb_observe_block;
    o->port.listener = listener, o->port.user = user;
    return lb_observer_start(o, fs_hz);
}

static void lb_observer_push(lb_observer *o, const float *samples, size_t count) {
    lb_front_push(&o->front, &o->port.front, samples, count);
}

static int lb_has_finished(const lb_observer *o) { return o->front.last_tick != LB_NEVER; }

static void lb_observer_finish(lb_observer *o) {
    lb_finding end = {LB_END, 0, 0, 0, {0}};
    if (lb_has_finished(o)) return;
    lb_front_finish(&o->front, &o->port.front);
    end.sample = end.end = o->front.pushed;
    o->port.listener(o->port.user, &end);
}
