/* Seeded signals that no heart makes, at every kind of rate and cut. It fails if events are out of
 * order or later than promised, a window is not finite or a state is unsound,
 * and prints how many beats it saw. */

#include <stdio.h>
#include <stdlib.h>

#include "front.c"

static lb_front front;
static lb_port port;
static float *window;
static int64_t latest, settled;
static long beats;

static void check(void *user, const lb_event *event) {
    const int values = port.cut->ticks > 0 ? event->length : 4 * LB_SPAN;
    (void)user;
    if (event->sample < latest || event->end < event->sample || event->end > front.pushed) abort();
    if (event->sample < settled) abort();
    for (int i = 0; i < values && event->kind == LB_BEAT; i++)
        if (!isfinite(window[i])) abort();
    latest = event->end, beats += event->kind == LB_BEAT;
}

static float chance(void) { return (float)rand() / (float)RAND_MAX; }

int main(void) {
    static const float rates[] = {64, 100.5f, 359, 360, 719, 720, 3000};
    static const float wild[] = {NAN, INFINITY, -3e38f, 9e14f, 1e-42f, 0};
    static const lb_cut cuts[] = {{LB_WEARER, 0, 4 * LB_SPAN, 0, 0, {0}},
                                  {LB_PEAK, LB_Z_SCORE, 72, 45, 8, {1}},
                                  {LB_MIDPOINTS, LB_MIN_MAX, 900, 450, 7.9f, {[47] = 1}},
                                  {LB_RESAMPLED, LB_Z_SCORE, 50, 0, 0.3f, {1}},
                                  {LB_WEARER_2, 0, 4 * LB_SPAN, 0, 0, {0}}};
    for (unsigned seed = 0; seed < 140; seed++) {
        const float fs_hz = rates[seed % 7];
        srand(seed);
        window = malloc(sizeof(float) * (size_t)cuts[seed % 5].samples), latest = settled = 0;
        port = (lb_port){.cut = &cuts[seed % 5], .window = window, .listener = check};
        lb_front_init(&front, fs_hz);
        for (unsigned parts = seed % 11; parts; parts--) {
            const float gain = powf(10, 24 * chance() - 12), noise = powf(chance(), 8);
            const float period_s = 0.15f + 5 * powf(chance(), 3), odd = wild[rand() % 6];
            const float odd_share = rand() % 3 ? 0 : powf(chance(), 4);
            const int packet = rand() % 4 ? 0 : (int)(fs_hz * 0.3f * chance());
            for (int i = 0, count = (int)(fs_hz * 20 * chance()); i < count; i++) {
                const float t = (fmodf((float)i / fs_hz, period_s) - 0.05f) / 0.015f;
                const float value = gain * ((1 - t * t) * expf(-t * t) + noise * chance());
                const int lost = packet && i / packet % (2 + seed % 9) == 0;
                lb_front_push(&front, &port, lost || chance() < odd_share ? &odd : &value, 1);
                settled = lb_later(settled, lb_front_settled(&front));
                if (i % 16 == 0 && !lb_front_is_sound(&front, fs_hz)) abort();
            }
        }
        lb_front_finish(&front, &port);
        free(window);
    }
    printf("%ld\n", beats);
    return 0;
}
