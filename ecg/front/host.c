/* The front end as a library for Python, which collects what it reports in arrays. */

#include "front.c"

#ifdef _WIN32
#define LB_HOST __declspec(dllexport)
#else
#define LB_HOST
#endif

/* The caller's arrays, with room for all that the samples of one call can bring. */
typedef struct {
    lb_event *events;
    float *windows;
    int64_t *candidates; /* NULL, unless the detector is being trained */
    float *heights, *features;
    size_t window_size, event_count, beat_count, candidate_count;
} lb_finds;

typedef struct {
    lb_front front;
    lb_port port;
    lb_cut cut;
    lb_finds *finds;
} lb_host;

static void lb_collect(void *user, const lb_event *event) {
    lb_host *host = user;
    lb_finds *finds = host->finds;
    finds->events[finds->event_count++] = *event;
    finds->beat_count += event->kind == LB_BEAT;
    host->port.window = finds->windows + finds->beat_count * finds->window_size;
}

static void lb_collect_features(void *user, int64_t sample, float height, const float *features) {
    lb_finds *finds = ((lb_host *)user)->finds;
    float *row = finds->features + finds->candidate_count * LB_FEATURES;
    memcpy(row, features, LB_FEATURES * sizeof *features);
    finds->heights[finds->candidate_count] = height;
    finds->candidates[finds->candidate_count++] = sample;
}

LB_HOST size_t lb_host_size(void) { return sizeof(lb_host); }

/* `given` and `network` may be NULL, and are not copied. */
LB_HOST int lb_host_init(lb_host *host, float fs_hz, const lb_cut *cut, const int64_t *given,
                         size_t given_count, const float *network) {
    host->cut = *cut;
    host->port = (lb_port){.cut = &host->cut, .listener = lb_collect, .user = host};
    host->port.given = given, host->port.given_count = given_count;
    if (network) host->port.network = network, host->port.witness = lb_collect_features;
    return lb_front_init(&host->front, fs_hz);
}

/* No samples at all end the recording. */
LB_HOST void lb_host_push(lb_host *host, const float *samples, size_t count, lb_finds *finds) {
    host->finds = finds, host->port.window = finds->windows;
    if (count) lb_front_push(&host->front, &host->port, samples, count);
    else lb_front_finish(&host->front, &host->port);
}

LB_HOST unsigned lb_host_remarks(const lb_host *host) { return lb_front_remarks(&host->front); }
