/* Saves a monitor at many points of the signal on standard input, changes words of the state, mends
 * the CRC, and goes on from each that is accepted. Prints how many were, and how many were not. */

#include <stdio.h>
#include <stdlib.h>

#include "monitor.c"

#define FS_HZ 130
#define MOST (200 * FS_HZ)

static const lb_cut cuts[] = {{LB_WEARER_2, 0, 64, 30, 4, {0}},
                              {LB_MIDPOINTS, 0, 256, 128, 2, {0.5f, 0.5f}}};
static float signal[MOST], window[256];

static void take(void *user, const lb_finding *finding) {
    const lb_outputs outputs = {"NSVF", 4, 0};
    float logits[4] = {0};
    logits[rand() % 4] = 1;
    lb_rhythm_take(&((lb_monitor *)user)->rhythm, finding, &outputs, logits);
}

static void check(void *user, const lb_monitor_report *report) {
    (void)user;
    if (report->kind == LB_EPISODE ? report->label >= LB_EPISODE_KINDS : report->kind > LB_NOISE)
        abort();
}

/* A word that is zero or small is most likely a count, a tick or an index. */
static void forge(uint32_t *words, size_t count) {
    static const uint32_t odd[] = {0, 1, 33, 300, 1500, 70000, 0x7fffffff, 0x80000000u,
                                   0xffffffffu, 0xfffffc00u, 0x7f800000, 0x7f7fffff};
    size_t at = (size_t)rand() % count;
    for (int tries = rand() % 4 ? 999 : 0; tries && (!words[at] || words[at] >> 26); tries--)
        at = (size_t)rand() % count;
    words[at] = rand() % 2 ? odd[rand() % 12] : words[at] + (uint32_t)(rand() % 2001 - 1000);
}

int main(void) {
    const size_t count = fread(signal, sizeof *signal, MOST, stdin), words = LB_SAVED_BYTES / 4;
    uint32_t *saved = malloc(LB_SAVED_BYTES);
    lb_monitor *real = malloc(sizeof *real), *forged = malloc(sizeof *forged);
    int tally[2] = {0, 0};
    for (const lb_cut *cut = cuts; cut < cuts + 2; cut++) {
        lb_monitor_init(real, FS_HZ, cut, window, take, check, real);
        for (size_t at = 0; at + 5 * FS_HZ < count; at += 13) {
            int refused;
            lb_observer_push(&real->observer, signal + at, 13);
            lb_monitor_init(forged, FS_HZ, cut, window, take, check, forged);
            lb_save(real, saved, LB_SAVED_BYTES);
            if (lb_restore(forged, saved, LB_SAVED_BYTES))
                abort(); /* a true one is never refused */
            for (int changes = 1 + rand() % 3; changes; changes--) forge(saved + 6, words - 7);
            saved[words - 1] = lb_saved_crc((unsigned char *)saved, LB_SAVED_BYTES - 4);
            refused = lb_restore(forged, saved, LB_SAVED_BYTES) != 0;
            tally[refused]++;
            lb_observer_push(&forged->observer, signal + at + 13, refused ? 1 : 3 * FS_HZ);
            lb_observer_finish(&forged->observer);
        }
    }
    printf("%d %d\n", tally[0], tally[1]);
    free(saved), free(real), free(forged);
    return 0;
}
