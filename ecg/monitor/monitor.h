/* The monitor: raw samples in; labelled beats, unreadable stretches and episodes out. C99; no heap,
 * no globals. It has two halves, and the beat classifier runs between them:
 *
 *   samples -> lb_observer -> findings -> (each beat's logits) -> lb_rhythm -> reports
 *
 * The second half depends on nothing but the findings in their order. So a device labels each beat
 * as it comes, Python labels a batch at a time, and both report the same. */
#ifndef LB_MONITOR_H
#define LB_MONITOR_H

#include "../front/front.h"

#define LB_SCOPE 256    /* samples, at 60 Hz, that a frame describes */
#define LB_VALUES 40    /* in a finding */
#define LB_ATRIAL 24    /* of a beat's values lie before its QRS, at 90 Hz */
#define LB_COMPLEX 16   /* and the rest across it */
#define LB_HISTORY 32   /* beats that are remembered */
#define LB_AF_FEATURES 75

/* Kinds of finding and of report, beside those of lb_event. */
enum { LB_FRAME = 16, LB_END, LB_EPISODE };

/* Worst first. */
enum {
    LB_VF, LB_VT, LB_PAUSE, LB_AF, LB_SVT, LB_BRADYCARDIA, LB_TACHYCARDIA, LB_BIGEMINY,
    LB_TRIGEMINY, LB_COUPLET, LB_EPISODE_KINDS
};

/* An lb_event; or a frame, about once a second, that describes the signal up to `sample` and says
 * that every beat and stretch before `end` has been found; or the end of the recording. */
typedef struct {
    int32_t kind;
    int32_t length; /* of a beat's window; for a frame, how many values it has */
    int64_t sample, end;
    float values[LB_VALUES];
} lb_finding;

typedef struct {
    int32_t kind;             /* of lb_event, or LB_EPISODE */
    int32_t label;            /* a beat's letter, or the kind of episode */
    int64_t sample, end;      /* an ongoing episode's end is as far as it is known */
    int64_t beats;            /* in an episode */
    int32_t ongoing;
    float confidence;         /* of a beat */
    float heart_rate_bpm;     /* of an episode, or 0 */
} lb_monitor_report;

typedef struct {
    lb_front front;
    float scope[LB_SCOPE]; /* without its baseline, the latest last */
    float filter[3];       /* the last input of that high-pass, and of each of its two stages */
    float level;           /* the usual size of the signal */
    int32_t scoped, frames; /* samples in `scope`; frames so far, up to a few dozen */

    struct { /* last, since pointers are not saved */
        lb_port front;
        void (*listener)(void *user, const lb_finding *finding);
        void *user;
    } port;
} lb_observer;

/* Three dense layers in int8: see monitor_network.h. */
typedef struct {
    const int8_t *weights;
    const float *numbers;
} lb_network;

typedef struct {
    int64_t sample, beats; /* a time, and how many beats there had been by then */
} lb_mark;

enum { LB_ABSENT, LB_SUSPECTED, LB_REPORTED };

typedef struct {
    lb_mark first, last;
    int32_t state;
    float evidence; /* for a change of state, where a network decides */
} lb_episode;

/* What the wave before the QRS usually looks like. */
typedef struct {
    float mean[LB_ATRIAL], spread[LB_ATRIAL], last[LB_ATRIAL], qrs[LB_COMPLEX];
    float like_mean, like_last, like_qrs, odd_qrs, size;
    int32_t beats; /* up to LB_HISTORY */
} lb_atria;

typedef struct {
    int64_t beats;                /* so far */
    int64_t samples[LB_HISTORY];  /* of the latest beats, the latest first */
    float intervals[LB_HISTORY];  /* before each, in seconds; 0 if not known */
    int32_t known;                /* how many of those there are */
    int32_t joined;               /* nothing has been unreadable since the last */
    uint32_t ventricular, supraventricular; /* a bit for each since the last stretch, likewise */
    uint32_t conducted;           /* a bit for each interval between two beats that are not V */
    int32_t unjudged;             /* beats since the AF network last ran */
    int32_t strays;               /* beats in a row, within VT, that are not labelled V */
    float before_svt;             /* the interval that the run interrupted */
    float fs_hz;
    float doubt;                  /* 1 less the confidence of the recent labels */
    int64_t quiet_since;          /* the last sample that was no part of a pause */
    lb_atria atria;
    lb_episode episodes[LB_EPISODE_KINDS];
    lb_episode wide;              /* VT as the signal shows it, with or without beats */

    struct { /* likewise */
        void (*listener)(void *user, const lb_monitor_report *report);
        void *user;
        lb_network af_network, vf_network;
        void (*witness)(void *user, int64_t first, int64_t last, const float *af_features);
    } port;
} lb_rhythm;

typedef struct {
    lb_observer observer;
    lb_rhythm rhythm;
    /* What Python needs of a saved monitor. */
    uint32_t rate[2];  /* the bits of a double, as it was given */
    int32_t own_model; /* it was given another than the default one */
} lb_monitor;

/* See monitor_saved.h. */
typedef struct {
    char magic[4];
    uint32_t version, rate[2];
    int32_t cut, own_model;
} lb_saved_header;

#define LB_OBSERVER_BYTES offsetof(lb_observer, port)
#define LB_RHYTHM_BYTES offsetof(lb_rhythm, port)
#define LB_SAVED_BYTES (sizeof(lb_saved_header) + LB_OBSERVER_BYTES + LB_RHYTHM_BYTES + 4)

#endif
