/* The monitor as a library for live.py, which labels the beats between its two halves. */

#include "monitor.c"

#ifdef _WIN32
#define LB_HOST __declspec(dllexport)
#else
#define LB_HOST __attribute__((visibility("default")))
#endif

#define LB_MOST_OUTPUTS 256

typedef struct {
    lb_monitor monitor;
    lb_cut cut;
    lb_outputs outputs;
    char letters[LB_MOST_OUTPUTS];
    size_t window_size;

    /* The caller's arrays, during one call. What finds no room is dropped. */
    lb_finding *findings;
    lb_monitor_report *reports;
    float *windows;
    size_t count, room, beats, beat_room;
} lb_host;

static void lb_keep_finding(void *user, const lb_finding *finding) {
    lb_host *host = user;
    float *window = host->windows + host->beats * host->window_size;
    if (host->count == host->room || host->beats + 1 == host->beat_room) return;
    host->findings[host->count++] = *finding;
    if (finding->kind != LB_BEAT) return;
    if (host->cut.kind == LB_MIDPOINTS) /* a window of any length is padded with NaN */
        for (size_t i = (size_t)finding->length; i < host->window_size; i++)
            memset(window + i, 0xff, sizeof *window);
    host->beats++;
    host->monitor.observer.port.front.window = window + host->window_size;
}

static void lb_keep_report(void *user, const lb_monitor_report *report) {
    lb_host *host = user;
    if (host->count < host->room) host->reports[host->count++] = *report;
}

LB_HOST size_t lb_host_size(void) { return sizeof(lb_host); }

LB_HOST int lb_host_init(lb_host *host, double fs_hz, const lb_cut *cut, size_t window_size,
                         const char *letters, int outputs, int are_probabilities, int own_model) {
    if (outputs < 1 || outputs > LB_MOST_OUTPUTS) return 0;
    memcpy(host->letters, letters, (size_t)outputs);
    host->cut = *cut, host->window_size = window_size;
    host->outputs.letters = host->letters, host->outputs.count = outputs;
    host->outputs.are_probabilities = are_probabilities;
    if (!lb_monitor_init(&host->monitor, (float)fs_hz, &host->cut, NULL, lb_keep_finding,
                         lb_keep_report, host))
        return 0;
    host->monitor.own_model = own_model;
    memcpy(host->monitor.rate, &fs_hz, sizeof fs_hz);
    return 1;
}

/* No samples at all end the recording. Gives the count of findings, and that of beats in
 * `beats`. */
LB_HOST size_t lb_host_observe(lb_host *host, const float *samples, size_t count,
                               lb_finding *findings, size_t room, float *windows, size_t beat_room,
                               size_t *beats) {
    lb_observer *o = &host->monitor.observer;
    host->findings = findings, host->room = room, host->count = 0;
    host->windows = o->port.front.window = windows, host->beat_room = beat_room, host->beats = 0;
    if (count) lb_observer_push(o, samples, count);
    else lb_observer_finish(o);
    *beats = host->beats;
    return host->count;
}

/* `logits` has a row for each beat among the findings. Gives the count of reports. */
LB_HOST size_t lb_host_judge(lb_host *host, const lb_finding *findings, size_t count,
                             const float *logits, lb_monitor_report *reports, size_t room) {
    host->reports = reports, host->room = room, host->count = 0;
    for (size_t i = 0; i < count; i++) {
        lb_rhythm_take(&host->monitor.rhythm, findings + i, &host->outputs, logits);
        if (findings[i].kind == LB_BEAT) logits += host->outputs.count;
    }
    return host->count;
}

LB_HOST int lb_host_finished(const lb_host *host) {
    return lb_has_finished(&host->monitor.observer);
}

LB_HOST int lb_host_remarks(const lb_host *host) {
    return (int)lb_front_remarks(&host->monitor.observer.front);
}

LB_HOST float lb_host_heart_rate(const lb_host *host) {
    return lb_heart_rate(&host->monitor.rhythm);
}

LB_HOST size_t lb_host_save(const lb_host *host, void *bytes, size_t room) {
    return lb_save(&host->monitor, bytes, room);
}

/* NULL, or why not. */
LB_HOST const char *lb_host_restore(lb_host *host, const void *bytes, size_t size) {
    const int status = lb_restore(&host->monitor, bytes, size);
    return status ? lb_explain_restore(status) : NULL;
}

/* For training: other networks than those that ship, and a function that is shown the AF
 * features. */
LB_HOST void lb_host_rewire(lb_host *host, const lb_network *af, const lb_network *vf,
                            void (*witness)(void *, int64_t, int64_t, const float *)) {
    lb_rhythm *r = &host->monitor.rhythm;
    if (af) r->port.af_network = *af;
    if (vf) r->port.vf_network = *vf;
    r->port.witness = witness;
}
