/* The windows of models that take the beat alone, as ecg/windows/cut.py cuts them. A low-pass filter
 * stands in for wavelet denoising, which needs the whole record. */

#define LB_SHORTEST_HALF 16 /* samples, of a beat between midpoints */

static float lb_cut_at(const lb_cut *cut, const float *peak, float ticks) {
    const int whole = (int)(ticks + LB_WIDE) - LB_WIDE;
    const float part = ticks - (float)whole, *first = peak + whole - (LB_CUT_TAPS / 2 - 1);
    const float value = lb_product(first, cut->taps, LB_CUT_TAPS);
    return part == 0 ? value
                     : value + part * (lb_product(first + 1, cut->taps, LB_CUT_TAPS) - value);
}

static void lb_scale_window(float *window, int count, int scaling) {
    float low = window[0], high = low, mean = 0, squares = 0, base, size;
    for (int i = 0; i < count; i++)
        low = lb_least(low, window[i]), high = lb_most(high, window[i]), mean += window[i];
    mean /= (float)count;
    for (int i = 0; i < count; i++) squares += (window[i] - mean) * (window[i] - mean);
    base = scaling == LB_MIN_MAX ? low : mean;
    size = scaling == LB_MIN_MAX ? high - low : sqrtf(squares / (float)count);
    for (int i = 0; i < count; i++) window[i] = lb_over(window[i] - base, size);
}

static int lb_half_interval(float samples, int most) {
    return (int)lb_least(lb_most(samples, LB_SHORTEST_HALF), (float)most);
}

/* Gives the window's length. Intervals are in ticks, and 0 if not known. */
static int lb_cut_window(const lb_cut *cut, const float *peak, float before, float after,
                         float *window) {
    int ahead = cut->before, length = cut->samples, count = cut->samples;
    if (cut->kind != LB_PEAK) {
        const int second = (int)(LB_HZ / cut->ticks + 0.5f), stretched = cut->kind == LB_RESAMPLED;
        const float either = before > 0 ? before : after > 0 ? after : 0.8f * LB_HZ;
        const float next = after > 0 ? after : lb_least(either, 1.5f * LB_HZ); /* no more is in */
        ahead = lb_half_interval(either / cut->ticks / 2, stretched ? second : cut->before);
        length = ahead + lb_half_interval(next / cut->ticks / 2 + 0.999f,
                                          stretched ? second : cut->samples - cut->before);
        count = stretched ? cut->samples : length;
    }
    for (int i = 0; i < count; i++) {
        const float at =
            count == length ? (float)i : (float)(i * (length - 1)) / (float)(count - 1);
        window[i] = lb_cut_at(cut, peak, (at - (float)ahead) * cut->ticks);
    }
    lb_scale_window(window, count, cut->scaling);
    return count;
}
