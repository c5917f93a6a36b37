/* The whole front end, as one translation unit, private to the file that includes it. */

#include "front.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "front_maths.h"
#include "front_time.h"

#include "front_cut.h"
#include "front_faults.h"
#include "front_spikes.h"
#include "front_wearer.h"

#include "front_detect.h"
#include "front_wearer_2.h"

#define LB_PATIENCE LB_TICKS_IN(2) /* for the next beat; a longer interval counts as this long */
#define LB_NEVER (INT64_MAX / 2)
#define LB_ANOTHER_WEARER LB_TICKS_IN(30) /* unreadable for so long, the lead may be any other */
#define LB_HIDES_A_BEAT 1.4f /* of the usual interval, if there is a gap in it */

/* Cuts and reports the beat that waits. `after` is the ticks to the next one, or 0 if not known. */
static void lb_release(lb_front *f, const lb_port *port, float after) {
    lb_event event = {LB_BEAT, LB_SPAN, 0, 0};
    if (!f->waiting) return;
    if (port->cut->kind == LB_WEARER_2)
        lb_wearer_2_window(&f->wearer, f->before / LB_HZ, after / LB_HZ, port->window);
    else if (port->cut->kind == LB_WEARER)
        lb_wearer_window(&f->wearer, f->before / LB_HZ, after / LB_HZ, port->window);
    else
        event.length =
            lb_cut_window(port->cut, lb_wide_at(f, f->peak), f->before, after, port->window);
    event.sample = event.end = f->label;
    f->waiting = 0;
    port->listener(port->user, &event);
}

/* The centre of the band's energy near index `at` of the envelope, in ticks from there. Unlike the
 * highest wave, it does not jump when R and S are about as large. */
static int lb_centre_near(const lb_detector *d, int at) {
    const float *band = lb_band_at(d, at);
    float centre = 0;
    for (int round = 0; round < 3; round++) {
        float energy = 0, moment = 0;
        for (int i = -20; i <= 20; i++) {
            const float away = ((float)i - centre) / 14, weight = lb_most(1 - away * away, 0);
            energy += weight * band[i] * band[i], moment += weight * band[i] * band[i] * (float)i;
        }
        centre = lb_within(lb_over(moment, energy), 8);
    }
    return (int)(3 * centre + 32.5f) - 32;
}

/* The tick of the largest deflection near `centre`. `wave` is the beat there. */
static int64_t lb_peak_near(const lb_front *f, int64_t centre, const float *wave) {
    int top = LB_CENTRE - 5, best = 0;
    float most = -FLT_MAX;
    for (int i = top; i <= LB_CENTRE + 5; i++) top = lb_abs(wave[i]) > lb_abs(wave[top]) ? i : top;
    centre += 4 * (top - LB_CENTRE);
    for (int i = -3; i <= 3; i++) {
        const float value = lb_low_at(lb_wide_at(f, centre + i)) * (wave[top] < 0 ? -1.0f : 1.0f);
        if (value > most) most = value, best = i;
    }
    centre += best;
    return centre < 0 ? 0 : centre > f->last_tick ? f->last_tick : centre;
}

static void lb_close_stretch(lb_front *f, const lb_port *port, int64_t tick) {
    lb_report_stretch(f, port, tick);
    lb_wearer_doubt(&f->wearer);
    f->faults = 0;
}

/* Ticks from the last beat to this one, or 0 if a beat may have been lost between them. */
static float lb_interval_to(const lb_front *f, const lb_cut *cut, int64_t centre, int64_t peak) {
    const int by_wearer = cut->kind == LB_WEARER || cut->kind == LB_WEARER_2;
    const int64_t since = by_wearer ? centre - f->centre : peak - f->peak;
    const float interval = (float)(since < 1 ? 1 : since < LB_PATIENCE ? (int)since : LB_PATIENCE);
    const int gap = f->gap_count && f->gaps[0].from < peak;
    if (f->label < 0 || (gap && interval > LB_HIDES_A_BEAT * 3 * f->detector.interval)) return 0;
    return interval;
}

/* A beat at index `at` of the envelope, which is `tick`. Its `peak` is -1 unless it is given. */
static void lb_accept(lb_front *f, const lb_port *port, int at, int64_t tick, int64_t peak) {
    lb_wearer *w = &f->wearer;
    const int64_t centre = tick + lb_centre_near(&f->detector, at);
    const int closes = f->faults && tick > f->until;
    const lb_setting setting = lb_setting_of(f, at + (int)(centre - tick) / 3, centre);
    float interval = 0;
    if (closes && tick - f->peak > LB_ANOTHER_WEARER && port->cut->kind == LB_WEARER_2)
        memset(w, 0, sizeof *w);
    lb_take_wave(f, centre, w->waves[2]);
    if (peak < 0) peak = lb_later(lb_peak_near(f, centre, w->waves[2]), f->reported);
    if (!closes || f->faults == 1u << LB_FLAT) /* flat may have been a pause */
        interval = lb_interval_to(f, port->cut, centre, peak);
    lb_release(f, port, interval);
    if (closes)
        lb_close_stretch(f, port, peak - LB_FAULT_MARGIN);
    else if (f->faults && f->from <= peak + LB_FAULT_MARGIN / 2)
        f->from = peak + LB_FAULT_MARGIN / 2;
    lb_report_gaps(f, port, peak);
    memcpy(w->waves[0], w->waves[1], sizeof w->waves[0]);
    memcpy(w->waves[1], w->waves[2], sizeof w->waves[0]);
    w->setting = setting;
    f->beats++, f->paced += setting.paced > 0 || lb_begins_with_spike(lb_wide_at(f, peak));
    f->waiting = 1, f->before = interval, f->centre = centre, f->peak = peak;
    f->label = lb_sample_at(f, peak);
    f->label -= f->label == f->pushed;
}

static void lb_take_given(lb_front *f, lb_port *port, int64_t first) {
    const int64_t start = lb_sample_at(f, first), end = lb_sample_at(f, first + LB_TICKS);
    for (; port->given_count && *port->given < end; port->given++, port->given_count--) {
        const int64_t sample = *port->given;
        const int ticks = sample > start ? lb_ticks_of(f, (int32_t)(sample - start)) : 0;
        const int step = ticks < LB_TICKS ? ticks / 3 : LB_STEPS - 1;
        f->faults = 0, f->gap_count = 0;
        lb_accept(f, port, LB_FIRST_CANDIDATE + step, first + 3 * step, first + ticks);
        f->label = sample;
    }
    f->faults = 0;
}

/* No beat has come for a while, up to `tick`. That is a pause if the signal lies still, and then
 * there is nothing to report. Otherwise it is noise. */
static void lb_judge_silence(lb_front *f, const lb_port *port, int64_t tick) {
    if (lb_is_still(f)) {
        if (f->faults && tick > f->until + LB_SILENCE / 2) lb_close_stretch(f, port, f->until);
    } else if (!f->faults || tick > f->until + LB_TICKS_IN(1)) {
        lb_fault(f, LB_NOISE, lb_unexplained_from(f, tick), tick - 2 * LB_FAULT_MARGIN);
    }
}

static void lb_work_on_block(lb_front *f, lb_port *port) {
    const int64_t first = lb_scored_tick(f), scored = first + LB_TICKS;
    lb_find_spikes(f, port->cut->kind == LB_WEARER_2);
    lb_filter_block(f);
    if (first < 0 || (f->last_tick < LB_HZ / 2 && !port->given)) return;
    if (port->given) lb_take_given(f, port, first);
    for (int i = 0; i < LB_STEPS && !port->given && first + 3 * i <= f->last_tick; i++)
        if (lb_detect(f, port, LB_FIRST_CANDIDATE + i, first + 3 * i))
            lb_accept(f, port, LB_FIRST_CANDIDATE + i, first + 3 * i, -1);

    if ((f->faults && scored > f->from) || scored > f->last_tick + LB_TICKS) lb_release(f, port, 0);
    if (scored > f->last_tick) return;
    if (f->waiting && scored - f->peak > LB_PATIENCE) {
        memcpy(f->wearer.waves[2], f->wearer.waves[0], sizeof f->wearer.waves[0]);
        lb_release(f, port, LB_PATIENCE);
    }
    if (!port->given && scored - f->peak > LB_SILENCE) {
        lb_judge_silence(f, port, first);
        if (f->gap_count && f->gaps[0].to < first - LB_SILENCE - LB_FAULT_MARGIN)
            lb_report_gaps(f, port, f->gaps[0].to);
    }
    if (f->faults && scored - f->from > LB_PIECE + LB_TICKS_IN(0.5))
        lb_report_stretch(f, port, f->from + LB_PIECE);
}

static inline void lb_take(lb_front *f, lb_port *port, float value) {
    float ticks[6];
    const int count = lb_resample(&f->resampler, value, ticks);
    for (int i = 0; i < count; i++) {
        f->wide[LB_WIDE - LB_TICKS + f->filled] = ticks[i];
        if (++f->filled < LB_TICKS + LB_SPIKE_REACH) continue;
        f->now += LB_TICKS, f->filled = LB_SPIKE_REACH;
        lb_work_on_block(f, port);
        if (port->on_block) port->on_block(port->user);
        lb_advance(f->wide, LB_WIDE + LB_SPIKE_REACH, LB_TICKS);
    }
}

/* Missing samples are held back until it is known where the signal goes on, and then make a line
 * to there. Those of a long gap repeat the last value. */
static void lb_bridge(lb_front *f, lb_port *port, float to) {
    const uint32_t count = f->watch.missing;
    const float from = f->watch.value;
    lb_note_gap(f, count);
    for (uint32_t i = 1; i <= count; i++)
        lb_take(f, port, from + (to - from) * (float)i / (float)(count + 1));
}

static void lb_take_missing(lb_front *f, lb_port *port) {
    lb_watch *w = &f->watch;
    if (w->missing == w->long_gap) {
        lb_fault_of_last(f, LB_GAP, 0);
        lb_take(f, port, w->value);
    } else if (++w->missing == w->long_gap) {
        lb_bridge(f, port, w->value);
    }
}

static void lb_end_gap(lb_front *f, lb_port *port, float to) {
    if (f->watch.missing < f->watch.long_gap) lb_bridge(f, port, to);
    f->watch.missing = 0;
}

/* Returns 0 if the rate is out of range. */
static int lb_front_init(lb_front *f, float fs_hz) {
    if (!(fs_hz >= LB_LEAST_HZ && fs_hz <= LB_MOST_HZ)) return 0;
    memset(f, 0, sizeof *f);
    f->last_tick = LB_NEVER, f->label = -1;
    lb_resampler_init(&f->resampler, fs_hz);
    lb_watch_init(&f->watch, fs_hz);
    return 1;
}

/* NaN stands for a missing sample. */
static void lb_front_push(lb_front *f, lb_port *port, const float *samples, size_t count) {
    lb_watch *w = &f->watch;
    for (size_t i = 0; i < count && f->last_tick == LB_NEVER; i++) {
        f->pushed++;
        if (!(lb_abs(samples[i]) < LB_LARGEST_SAMPLE)) {
            lb_take_missing(f, port);
            continue;
        }
        if (!w->started) w->started = 1, w->origin = samples[i];
        if (w->missing) lb_end_gap(f, port, samples[i] - w->origin);
        lb_watch_sample(f, samples[i] - w->origin);
        lb_take(f, port, w->value);
    }
}

/* Reports what is still held back. Later samples are ignored. */
static void lb_front_finish(lb_front *f, lb_port *port) {
    if (f->last_tick != LB_NEVER) return;
    lb_end_gap(f, port, f->watch.value);
    f->last_tick = f->now + f->filled + lb_ticks_of(f, 2 * (int32_t)f->resampler.group) - 1;
    while (lb_scored_tick(f) <= f->last_tick + LB_TICKS) lb_take(f, port, f->watch.trail);
    if (f->label < 0) lb_fault(f, LB_NOISE, 0, 0);
    if (f->faults) lb_report_stretch(f, port, f->last_tick + LB_HZ);
    lb_report_gaps(f, port, f->last_tick + LB_HZ);
}

/* The sample before which every event has been reported. */
static inline int64_t lb_front_settled(const lb_front *f) {
    int64_t tick = lb_later(lb_scored_tick(f) - LB_SILENCE - LB_FAULT_MARGIN, lb_first_free(f));
    if (f->last_tick != LB_NEVER) return f->pushed;
    if (f->waiting) return f->label;
    if (f->label < 0) tick = f->reported;
    if (f->faults && f->from < tick) tick = f->from;
    if (f->gap_count && f->gaps[0].from < tick) tick = f->gaps[0].from;
    return lb_sample_at(f, tick);
}

/* LB_PACED and LB_NOT_ECG, as bits: what can be said of the recording so far. */
static inline unsigned lb_front_remarks(const lb_front *f) {
    const int paced = f->paced >= 5 && f->paced >= f->beats / 5;
    return lb_seems_foreign(f) ? LB_NOT_ECG : paced ? LB_PACED : 0;
}

/* Whether a state that was stored is safe to go on from: every count and tick is in its range. */
static inline int lb_front_is_sound(const lb_front *f, float fs_hz) {
    const int64_t most = f->now + LB_WIDE;
    const int64_t ticks[] = {f->detected, f->peak, f->centre, f->from, f->until, f->reported};
    const lb_resampler *r = &f->resampler;
    const lb_watch *w = &f->watch;
    lb_resampler resampler = {0};
    lb_watch watch = {0};
    int sound = fs_hz >= LB_LEAST_HZ && fs_hz <= LB_MOST_HZ && f->now >= 0 && f->now < LB_NEVER / 2;
    if (!sound || f->gap_count < 0 || f->gap_count > LB_GAPS) return 0;
    lb_resampler_init(&resampler, fs_hz);
    lb_watch_init(&watch, fs_hz);
    sound &= r->group == resampler.group && r->step == resampler.step && r->summed < r->group;
    sound &= r->phase <= r->step && r->means <= 3;
    sound &= w->second == watch.second && w->least_gap == watch.least_gap;
    sound &= w->long_gap == watch.long_gap && w->missing <= w->long_gap && w->held <= w->second;
    sound &= f->filled >= 0 && f->filled < LB_TICKS + LB_SPIKE_REACH && f->now % LB_TICKS == 0;
    sound &= f->pushed >= 0 && f->pushed < LB_NEVER && f->label >= -1 && f->label <= f->pushed;
    sound &= f->last_tick == LB_NEVER || (f->last_tick >= -1 && f->last_tick <= most);
    sound &= f->faults < 2u << LB_NOISE && !(f->faults & 1u << LB_BEAT);
    sound &= f->before >= 0 && f->before <= LB_PATIENCE;
    sound &= f->detector.beats >= 0 && f->detector.beats <= 2 * LB_RECENT;
    sound &= f->wearer.known >= 0 && f->wearer.known <= LB_LONG_RUN;
    sound &= f->wearer.beats >= 0 && f->wearer.beats <= LB_LONG_RUN;
    for (size_t i = 0; i < sizeof ticks / sizeof *ticks; i++)
        sound &= ticks[i] >= -LB_HZ && ticks[i] <= most;
    for (const lb_ticks *gap = f->gaps; gap < f->gaps + f->gap_count; gap++)
        sound &= gap->from >= 0 && gap->from <= gap->to && gap->to <= most;
    if (!sound || f->last_tick != LB_NEVER) return sound;
    sound &= !f->detector.beats || f->detected <= lb_scored_tick(f) + LB_TICKS;
    if (f->waiting) { /* it is still in `wide` */
        const int64_t oldest = lb_scored_tick(f) - LB_PATIENCE, newest = f->now - LB_HZ / 2;
        sound &= f->peak >= oldest && f->centre >= oldest - LB_TICKS;
        sound &= f->peak <= newest && f->centre <= newest;
    }
    return sound;
}
