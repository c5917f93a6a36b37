/* Whether a restored state is one that can be gone on from. The CRC finds accidents; this keeps
 * bytes that were made to pass it from steering an index or a loop. No float does either. */

#define LB_LAST_COUNT ((int64_t)1 << 46) /* of samples or beats: far past any recording */

static int lb_between(int64_t value, int64_t least, int64_t most) {
    return value >= least && value <= most;
}

static int lb_is_count(int64_t value) { return lb_between(value, 0, LB_LAST_COUNT); }

static int lb_observer_is_sound(const lb_observer *o, float fs_hz) {
    const lb_front *f = &o->front;
    const int reported_ahead = f->last_tick == LB_NEVER && f->reported > f->now;
    return lb_front_is_sound(f, fs_hz) && lb_is_count(f->pushed) && !reported_ahead &&
           lb_between(o->scoped, 0, LB_SCOPE - 1) && o->scoped % (LB_TICKS / LB_SCOPE_TICKS) == 0 &&
           lb_between(o->frames, 0, LB_LEVEL_FRAMES);
}

static int lb_episode_is_sound(const lb_episode *e) {
    return lb_between(e->state, LB_ABSENT, LB_REPORTED) && lb_is_count(e->first.sample) &&
           lb_between(e->last.sample, e->first.sample, LB_LAST_COUNT) &&
           lb_is_count(e->first.beats) && lb_is_count(e->last.beats);
}

static int lb_is_sound(const lb_monitor *m) {
    const lb_rhythm *r = &m->rhythm;
    for (int i = 0; i < LB_HISTORY; i++)
        if (!lb_is_count(r->samples[i])) return 0;
    for (int i = 0; i < LB_EPISODE_KINDS; i++)
        if (!lb_episode_is_sound(r->episodes + i)) return 0;
    return lb_observer_is_sound(&m->observer, r->fs_hz) && lb_episode_is_sound(&r->wide) &&
           lb_is_count(r->beats) && lb_is_count(r->quiet_since) &&
           lb_between(r->known, 0, LB_HISTORY) && lb_between(r->unjudged, 0, LB_HISTORY) &&
           lb_between(r->strays, 0, LB_MOST_STRAYS + 1) &&
           lb_between(r->atria.beats, 0, LB_ATRIAL_MEMORY);
}
