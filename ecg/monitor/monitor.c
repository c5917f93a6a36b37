/* The whole monitor with its front end, as one translation unit, private to the file that includes
 * it. */

#include "monitor.h"

#include "../front/front.c"

#include "monitor_network.h"
#include "monitor_weights.h"

#include "monitor_frames.h"
#include "monitor_observer.h"

#include "monitor_episodes.h"
#include "monitor_af.h"
#include "monitor_runs.h"
#include "monitor_rhythm.h"

#include "monitor_sound.h"
#include "monitor_saved.h"

/* As lb_front_init. `on_finding` hands each finding to lb_rhythm_take, at once or later. */
static int lb_monitor_init(lb_monitor *m, float fs_hz, const lb_cut *cut, float *window,
                           void (*on_finding)(void *, const lb_finding *),
                           void (*on_report)(void *, const lb_monitor_report *), void *user) {
    uint32_t bits;
    memcpy(&bits, &fs_hz, sizeof bits); /* widened by hand, since a small core has no doubles */
    m->rate[0] = bits << 29, m->rate[1] = (bits >> 3) + ((1023u - 127) << 20);
    m->own_model = 0;
    lb_rhythm_init(&m->rhythm, fs_hz, on_report, user);
    return lb_observer_init(&m->observer, fs_hz, cut, window, on_finding, user);
}
