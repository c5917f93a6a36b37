/* Pacing spikes. One lasts 2 ms or less, so it is far narrower than any QRS, and may be far taller. */

#define LB_SPIKE_ALONE 3.0f   /* times the steepest movement beside it */
#define LB_SPIKE_NARROW 0.7f  /* of its height is lost within two ticks, on both sides */

/* The height of the spike whose top is x[0], or 0 if there is none. */
static float lb_spike_at(const float *x) {
    const float sign = x[0] < x[-2] ? -1.0f : 1.0f;
    const float height = lb_least(sign * (x[0] - x[-2]), sign * (x[0] - x[2]));
    if (sign * (x[0] - x[-1]) < 0 || sign * (x[0] - x[1]) < 0) return 0;
    if (height < LB_SPIKE_NARROW * sign * (x[0] - (x[-4] + x[4]) / 2)) return 0;
    for (int i = 4; i + 2 <= LB_SPIKE_REACH; i++) {
        const float beside = lb_most(lb_abs(x[-i] - x[-i - 2]), lb_abs(x[i] - x[i + 2]));
        if (height <= LB_SPIKE_ALONE * beside) return 0;
    }
    return height;
}

/* Notes the newest block's tallest spike. With `erase`, a line takes the place of each. */
static void lb_find_spikes(lb_front *f, int erase) {
    float *x = f->wide + LB_WIDE - LB_TICKS, tallest = 0;
    const float least = f->detector.level / 2; /* which spares nearly every tick the full test */
    for (const float *end = x + LB_TICKS; x < end; x++) {
        float height;
        if (lb_abs(2 * x[0] - x[-2] - x[2]) <= 2 * least || !(height = lb_spike_at(x))) continue;
        tallest = lb_most(tallest, height);
        for (int i = -3; i <= 3 && erase; i++) x[i] = x[-4] + (x[4] - x[-4]) * (float)(i + 4) / 8;
    }
    *lb_advance(f->detector.spikes, LB_PAST, 1) = tallest;
}

/* Whether the beat whose peak is wide[0] opens with a spike that the recorder has blurred: the
 * signal leaps from rest within 8 ms, and a QRS follows that is large and nowhere near as steep. */
static int lb_begins_with_spike(const float *wide) {
    float slopes[140], steepest = 0, leap = 0, before = 0, after = 0;
    const float *x = wide - 70;
    int at = 20;
    for (int i = 0; i < 140; i++) slopes[i] = lb_abs(x[i + 3] - x[i]);
    for (int i = 20; i < 90; i++) steepest = lb_most(steepest, slopes[i]);
    while (slopes[at] < 0.6f * steepest) at++;
    for (int i = 0; i < 3; i++) leap = lb_most(leap, slopes[at + i]);
    for (int i = -20; i < -4; i++) before = lb_most(before, slopes[at + i]);
    for (int i = 9; i < 45; i++) after = lb_most(after, slopes[at + i]);
    return before < 0.12f * leap && after < 0.6f * leap &&
           leap > 0.65f * lb_range(x + at - 3, 12) && lb_range(x + at + 14, 28) > 0.7f * leap;
}
