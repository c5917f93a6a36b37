/* The whole front end, as one translation unit, private to the file that includes it. */

#include "front.h"

#include <float.h>
#include <math.h>
#include <string.h>

#include "front_maths.h"
#include "front_time.h"

#include "front_cut.h"
#include "front_faults.h"
#include "front_wearer.h"

#include "front_detect.h"

#define LB_PATIENCE LB_TICKS_IN(2) /* for the next beat; a longer interval counts as this long */
#define LB_SILENCE LB_TICKS_IN(4)  /* so long without a beat is a flat line */
#define LB_NEVER (INT64_MAX / 2)

/* Cuts and reports the beat that waits. `after` is the ticks to the next one, or 0 if not known. */
static void lb_release(lb_front *f, float after) {
    lb_event event = {LB_BEAT, LB_SPAN, 0, 0};
    if (!f->waiting) return;
    if (f->cut->kind == LB_WEARER)
        lb_wearer_window(&f->wearer, f->before / LB_HZ, after / LB_HZ, f->window);
    else
        event.length = lb_cut_window(f->cut, lb_wide_at(f, f->peak), f->before, after, f->window);
    event.sample = event.end = f->label;
    f->waiting = 0;
    f->listener(f->user, &event);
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

/* A beat at index `at` of the envelope, which is `tick`. Its `peak` is -1 unless it is given. */
static void lb_accept(lb_front *f, int at, int64_t tick, int64_t peak) {
    lb_wearer *w = &f->wearer;
    const int64_t centre = tick + lb_centre_near(&f->detector, at);
    const int closes = f->faults && tick > f->until;
    int64_t since;
    float interval = 0;
    lb_take_wave(f, centre, w->waves[2]);
    if (peak < 0) peak = lb_peak_near(f, centre, w->waves[2]);
    since = f->cut->kind == LB_WEARER ? centre - f->centre : peak - f->peak;
    if ((!closes || f->faults == 1u << LB_FLAT) && f->label >= 0) /* flat may have been a pause */
        interval = (float)(since < 1 ? 1 : since < LB_PATIENCE ? (int)since : LB_PATIENCE);
    lb_release(f, interval);
    if (closes) {
        lb_report_stretch(f, peak - LB_FAULT_MARGIN);
        lb_wearer_doubt(w);
        f->faults = 0, f->broken = 0;
    } else if (f->faults && f->from <= peak + LB_FAULT_MARGIN / 2) {
        f->from = peak + LB_FAULT_MARGIN / 2;
    }
    memmove(w->waves[0], w->waves[1], 2 * sizeof w->waves[0]);
    f->waiting = 1, f->before = interval, f->centre = centre, f->peak = peak;
    f->label = lb_sample_at(f, peak);
    f->label -= f->label == f->pushed;
}

static void lb_take_given(lb_front *f, int64_t first) {
    const int64_t start = lb_sample_at(f, first), end = lb_sample_at(f, first + LB_TICKS);
    for (; f->given_count && *f->given < end; f->given++, f->given_count--) {
        const int ticks = *f->given > start ? lb_ticks_of(f, (int32_t)(*f->given - start)) : 0;
        const int step = ticks < LB_TICKS ? ticks / 3 : LB_STEPS - 1;
        f->faults = 0;
        lb_accept(f, LB_FIRST_CANDIDATE + step, first + 3 * step, first + ticks);
        f->label = *f->given;
    }
    f->faults = 0;
}

static void lb_work_on_block(lb_front *f) {
    const int64_t first = lb_scored_tick(f), scored = first + LB_TICKS;
    lb_filter_block(f);
    if (first < 0 || (f->last_tick < LB_HZ / 2 && !f->given)) return;
    if (f->given) lb_take_given(f, first);
    for (int i = 0; i < LB_STEPS && !f->given && first + 3 * i <= f->last_tick; i++)
        if (lb_detect(f, LB_FIRST_CANDIDATE + i, first + 3 * i))
            lb_accept(f, LB_FIRST_CANDIDATE + i, first + 3 * i, -1);

    if ((f->faults && scored > f->from) || scored > f->last_tick + LB_TICKS) lb_release(f, 0);
    if (scored > f->last_tick) return;
    if (f->waiting && scored - f->peak > LB_PATIENCE) {
        memcpy(f->wearer.waves[2], f->wearer.waves[0], sizeof f->wearer.waves[0]);
        lb_release(f, LB_PATIENCE);
    }
    if (!f->faults && !f->given && scored - f->peak > LB_SILENCE)
        lb_fault(f, LB_FLAT, lb_last_wave(f), first - 2 * LB_FAULT_MARGIN);
    if (f->faults && scored - f->from > LB_PIECE + LB_TICKS_IN(0.5))
        lb_report_stretch(f, f->from + LB_PIECE);
}

static inline void lb_take(lb_front *f, float value) {
    float ticks[6];
    const int count = lb_resample(&f->resampler, value, ticks);
    for (int i = 0; i < count; i++) {
        f->wide[LB_WIDE - LB_TICKS + f->filled] = ticks[i];
        if (++f->filled < LB_TICKS) continue;
        f->now += LB_TICKS, f->filled = 0;
        lb_work_on_block(f);
        lb_advance(f->wide, LB_WIDE, LB_TICKS);
    }
}

/* `window` has room for one of `cut`, and holds a beat's while `listener` is called with it.
 * Returns 0 if the rate is out of range. */
static int lb_front_init(lb_front *f, float fs_hz, const lb_cut *cut, float *window,
                         lb_listener *listener, void *user) {
    if (!(fs_hz >= LB_LEAST_HZ && fs_hz <= LB_MOST_HZ)) return 0;
    memset(f, 0, sizeof *f);
    f->cut = cut, f->window = window, f->listener = listener, f->user = user;
    f->network = lb_detector_weights, f->last_tick = LB_NEVER, f->label = -1;
    lb_resampler_init(&f->resampler, fs_hz);
    lb_watch_init(&f->watch, fs_hz);
    return 1;
}

/* NaN stands for a missing sample. */
static void lb_front_push(lb_front *f, const float *samples, size_t count) {
    for (size_t i = 0; i < count && f->last_tick == LB_NEVER; i++) {
        f->pushed++;
        lb_take(f, lb_watch_sample(f, samples[i]));
    }
}

/* Reports what is still held back. Later samples are ignored. */
static void lb_front_finish(lb_front *f) {
    if (f->last_tick != LB_NEVER) return;
    f->last_tick = f->now + f->filled + lb_ticks_of(f, 2 * (int32_t)f->resampler.group) - 1;
    while (lb_scored_tick(f) <= f->last_tick + LB_TICKS) lb_take(f, f->watch.trail);
    if (f->label < 0 && !f->given) lb_fault(f, LB_NOISE, 0, 0);
    if (f->faults) lb_report_stretch(f, f->last_tick + LB_HZ);
}
