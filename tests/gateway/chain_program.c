/* Uses all of chain.h as firmware would. Reads int16 samples at 130 Hz from standard input, and
 * prints a line for each event and episode. It restores `in.bin` first if there is one, moves to
 * another chain through a save after every packet, and leaves its last state in `out.bin`. */

#include <stdio.h>

#include "chain.h"
#include "weights.h"

static leanbeat_chain chains[2];
static unsigned char saved[LEANBEAT_CHAIN_SAVED_BYTES + 1];

static void on_event(void *user, const leanbeat_event *event) {
    if (event->unreadable) fprintf(user, "%s %ld\n", event->unreadable, (long)event->sample);
    else fprintf(user, "%c %ld\n", event->label, (long)event->sample);
}

static void on_episode(void *user, const leanbeat_episode *episode) {
    fprintf(user, "%s %ld %ld %d\n", episode->kind, (long)episode->sample, (long)episode->end,
            episode->ongoing);
}

static int start(leanbeat_chain *chain, size_t size) {
    int status = leanbeat_chain_init(chain, leanbeat_weights, sizeof leanbeat_weights, 130,
                                     on_event, stdout);
    leanbeat_chain_on_episode(chain, on_episode);
    if (!status && size) status = leanbeat_chain_restore(chain, saved + 1, size);
    if (status) fputs(leanbeat_chain_explain(status), stderr);
    return status;
}

int main(void) {
    FILE *file = fopen("in.bin", "rb");
    size_t size = file ? fread(saved + 1, 1, sizeof saved - 1, file) : 0, count;
    int16_t packet[73];
    int turn = 0;
    if (start(chains, size)) return 2;
    while ((count = fread(packet, sizeof *packet, 73, stdin))) {
        leanbeat_chain_push_int16(chains + turn, packet, count);
        if (leanbeat_chain_save(chains + turn, saved, LEANBEAT_CHAIN_SAVED_BYTES - 1)) return 3;
        size = leanbeat_chain_save(chains + turn, saved + 1, sizeof saved - 1);
        if (start(chains + (turn = !turn), size)) return 2;
    }
    fprintf(stderr, "%.3f", leanbeat_chain_heart_rate(chains + turn));
    fwrite(saved + 1, 1, size, file = fopen("out.bin", "wb"));
    return fclose(file);
}
