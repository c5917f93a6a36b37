/* The front end: raw samples of one lead in; beats with their windows, and unreadable stretches,
 * out. C99; no heap, no globals. Gain, offset and polarity do not matter to it.
 *
 * Inside, time counts ticks of 1/360 s. Work is done a block of ticks at a time, and every filter
 * is finite, so nothing depends on how the samples were handed over, or on a fault long past. */
#ifndef LB_FRONT_H
#define LB_FRONT_H

#include <stddef.h>
#include <stdint.h>

#define LB_LEAST_HZ 64
#define LB_MOST_HZ 10000
#define LB_HZ 360
#define LB_TICKS 48     /* in a block */
#define LB_WIDE 1584    /* ticks kept of the signal */
#define LB_STEPS 16     /* in a block. A step is three ticks: the detector's rate. */
#define LB_BAND 144     /* steps kept of the QRS band */
#define LB_PAST 24      /* blocks kept of its envelope */
#define LB_FEATURES 88  /* what the detector knows of a candidate */
#define LB_SHAPE 24     /* steps of the detector's template */
#define LB_FLANKS 16    /* samples of its P and T waves */
#define LB_WAKE 13      /* stretches of four steps that follow a beat */
#define LB_RECENT 5     /* beats that set the detector's level and rate */
#define LB_GAPS 6       /* brief ones that can wait to be reported */
#define LB_SPIKE_REACH 8 /* ticks on each side that tell a pacing spike */
#define LB_CUT_TAPS 48
#define LB_SPAN 64      /* samples, at 90 Hz, in a row of a wearer's window */
#define LB_KINDS 4      /* shapes of beat that are told apart */
#define LB_INTERVALS 32 /* RR intervals kept */

enum { LB_BEAT, LB_GAP, LB_FLAT, LB_CLIPPED, LB_NOISE };
enum { LB_WEARER, LB_PEAK, LB_MIDPOINTS, LB_RESAMPLED, LB_WEARER_2 };
enum { LB_Z_SCORE, LB_MIN_MAX };
enum { LB_PACED = 1, LB_NOT_ECG = 2 }; /* remarks on a whole recording */

/* How a model's window is cut. The two of a wearer use none of the other fields. */
typedef struct {
    int kind, scaling, samples, before;
    float ticks;             /* between two samples */
    float taps[LB_CUT_TAPS]; /* a low-pass filter, centred on the 24th */
} lb_cut;

/* Samples count from the first that was pushed. Events come in order of time. */
typedef struct {
    int kind;       /* LB_BEAT, or why a stretch is unreadable */
    int length;     /* of a beat's window, in samples */
    int64_t sample; /* the beat's largest deflection, or the stretch's first sample */
    int64_t end;    /* the sample after the stretch. A long one comes in pieces. */
} lb_event;

typedef void lb_listener(void *user, const lb_event *event);

typedef struct {
    uint32_t group, summed; /* samples that are averaged into one, and those so far */
    uint32_t step, phase;   /* in 2^-24 of such a mean: a tick, and where the next one falls */
    uint32_t means;         /* so far, up to 3 */
    float sum, last[4];
} lb_resampler;

typedef struct {
    int started;
    float origin, value;   /* the first finite sample, and the latest */
    float entry;           /* how far the signal moved to reach `value` */
    float trail, follow;   /* the signal, smoothed, and how quickly that follows it */
    float high[2], low[2]; /* in the second that is running, and the one before */
    uint32_t second, age;  /* samples in a second, and in the running one */
    uint32_t missing, held;
    uint32_t least_gap, long_gap, least_clip;
} lb_watch;

/* What a wearer's beats have looked like over some minutes. A pause does not wear it away. */
typedef struct {
    float wave[LB_SHAPE], flanks[LB_FLANKS]; /* the QRS, and the P and T waves, at a height of 1 */
    float level, swing, pitch, floor;
} lb_habit;

typedef struct {
    float band[LB_BAND], envelope[LB_PAST * LB_STEPS];
    /* For each block: its envelope, its quickest and its slower movement, and its tallest spike. */
    float highest[LB_PAST], mean[LB_PAST], rough[LB_PAST], sway[LB_PAST], spikes[LB_PAST];
    float heights[LB_RECENT], intervals[LB_RECENT], level, interval, unrest;
    float wake[LB_WAKE], last_wake[LB_WAKE]; /* the envelope after most beats, and after the last */
    float shape[LB_SHAPE], likeness, noise;
    lb_habit habit;
    int beats; /* up to twice LB_RECENT */
} lb_detector;

typedef struct {
    float wave[LB_SPAN], votes, members, width;
    /* Of LB_WEARER_2 alone. How many recent beats it has had, and its means. */
    float seen, interval, earliness, p_likeness, sharpness;
    float calm; /* how many of its beats have come on time, at under 100 a minute */
} lb_kind;

/* What the signal about a beat says of how far its shape can be trusted. */
typedef struct {
    float floor, sway, clutter, sharpness, missing, paced;
} lb_setting;

typedef struct {
    lb_kind kinds[LB_KINDS];
    float waves[3][LB_SPAN];       /* the beats before, at and after the one that waits */
    float intervals[LB_INTERVALS]; /* in seconds, the latest first */
    float unhurried, hurry;        /* the interval, deaf to sudden drops; the share of those */
    float last_p_miss, usual, usual_p, usual_p_miss, usual_miss;
    int known, beats; /* intervals, up to a few hundred; and beats */

    /* Of LB_WEARER_2 alone. */
    lb_setting setting;  /* of the beat that waits */
    float sinus, spread; /* the interval between two normal beats, and how much it varies */
    float run, onset;    /* early beats in a row, and how abruptly they began */
    float unrest;        /* how much one interval of that run differs from the next */
    float p_change;      /* how much a P wave differs from the one before it, as a rule */
    int last_was_normal;
} lb_wearer;

typedef struct {
    int64_t from, to;
} lb_ticks;

/* All that is known of a recording. It holds no pointers and no padding, so it may be copied and
 * stored. Saved monitors hold it as it lies here, so another layout is another format of theirs. */
typedef struct {
    int64_t pushed, now, last_tick;
    int64_t detected;            /* the tick of the last beat's candidate */
    int64_t peak, centre, label; /* the last beat: two ticks, and the sample to report */
    int64_t from, until;         /* the ticks of the open stretch */
    int64_t reported;            /* the tick at which the last reported stretch ended */
    lb_ticks gaps[LB_GAPS];      /* brief ones, which wait for the beat before them */
    int gap_count;
    unsigned faults;         /* a bit for each kind in the open stretch */
    int waiting;             /* the last beat waits for the next */
    float before;            /* ticks from the beat before it, or 0 if not known */
    uint32_t beats, paced;   /* so far */
    uint32_t peaks, foreign; /* the detector's tallest candidates, and those unlike any ECG's */

    lb_resampler resampler;
    lb_watch watch;
    lb_detector detector;
    lb_wearer wearer;
    float wide[LB_WIDE + LB_SPIKE_REACH]; /* to tick `now`, but for the block being filled */
    int filled;
} lb_front;

/* Where a front end's findings go. It is passed with every call. Unused fields are zero. */
typedef struct {
    const lb_cut *cut;
    float *window; /* has room for one of `cut`, and holds a beat's while `listener` has it */
    lb_listener *listener;
    void *user;
    void (*on_block)(void *user); /* after each block's events, while lb_wide_at holds */

    /* For training and scoring. With `given`, those samples are the beats, and none is detected. */
    const int64_t *given;
    size_t given_count;
    const float *network; /* in place of the detector's weights */
    void (*witness)(void *user, int64_t sample, float height, const float *features);
} lb_port;

#endif
