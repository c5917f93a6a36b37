/* Resampling to ticks, and converting between ticks and the caller's samples. */

#define LB_ONE (1u << 24)
#define LB_TICKS_IN(seconds) ((int)((seconds) * LB_HZ))

/* Above 720 Hz, groups of samples are averaged first. That has its nulls at the multiples of the
 * new rate, which are the frequencies that would fold onto the ECG's. */
static void lb_resampler_init(lb_resampler *r, float fs_hz) {
    r->group = fs_hz < LB_HZ ? 1 : (uint32_t)(fs_hz / LB_HZ);
    r->step = (uint32_t)(fs_hz / (float)(r->group * LB_HZ) * (float)LB_ONE);
}

/* Writes the ticks that `value` completes, six at most, and gives their count. */
static inline int lb_resample(lb_resampler *r, float value, float *ticks) {
    float *y = r->last;
    int count = 0;
    if (r->group > 1) {
        r->sum += value;
        if (++r->summed < r->group) return 0;
        value = r->sum / (float)r->group;
        r->sum = 0, r->summed = 0;
    }
    y[0] = y[1], y[1] = y[2], y[2] = y[3], y[3] = value;
    if (r->means < 3 && ++r->means < 3) return 0;
    for (; r->phase < LB_ONE; r->phase += r->step) { /* a Catmull-Rom spline from y[1] to y[2] */
        const float t = (float)r->phase / (float)LB_ONE, rise = y[2] - y[1];
        const float first = (y[2] - y[0]) / 2, second = (y[3] - y[1]) / 2;
        const float cubic = first + second - 2 * rise;
        ticks[count++] = y[1] + t * (first + t * (rise - first - cubic + t * cubic));
    }
    r->phase -= LB_ONE;
    return count;
}

/* The nearest sample. The product holds a year and a half of ticks at the highest rate. */
static int64_t lb_sample_at(const lb_front *f, int64_t tick) {
    const lb_resampler *r = &f->resampler;
    const int64_t sample = (int64_t)(((uint64_t)tick * r->step + LB_ONE / 2) * r->group >> 24);
    return tick <= 0 ? 0 : sample < f->pushed ? sample : f->pushed;
}

static int lb_ticks_of(const lb_front *f, int32_t samples) {
    const lb_resampler *r = &f->resampler;
    return (int)((float)samples / (float)r->group / (float)r->step * (float)LB_ONE + 0.5f);
}

/* Where a tick of the last four seconds lies. Only while a block is being worked on. */
static inline const float *lb_wide_at(const lb_front *f, int64_t tick) {
    return f->wide + LB_WIDE - (int)(f->now - tick);
}

static inline float lb_low_at(const float *wide) { return lb_product(wide - 15, lb_low_taps, 32); }
