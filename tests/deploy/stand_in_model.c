/* A model with model.h's interface and no engine, which compiles at once. Its first logit is the
 * sum of the beat, by way of a pointer and a 5,000-byte frame, and its second the beat's length.
 * A beat that starts with -1 hangs, and one that starts with -2 faults. */

#include "model.h"

static volatile float seen[25], unit = 1;

static float sum(const float *beat, size_t samples) {
    volatile float copy[1250];
    float total = 0;
    for (size_t i = 0; i < 1250; i++) copy[i] = i < samples ? beat[i] : 0;
    for (size_t i = 0; i < 1250; i++) total += copy[i];
    return total;
}

static float (*volatile reduce)(const float *, size_t) = sum;

int port_init(port_state *state, const void *weights, size_t size) {
    state->kernels = 0;
    return ((const char *)weights)[size - 1] != 7;
}

int port_run_length(port_state *state, const float *beat, size_t samples, float *logits) {
    (void)state;
    while (beat[0] == -1) seen[samples % 25]++;
    if (beat[0] == -2) __builtin_trap();
    logits[0] = reduce(beat, samples) * unit;
    logits[1] = __builtin_sqrtf((float)(samples * samples));
    return 0;
}

/* On a Cortex-M, this takes three instructions for each unit of the beat's first value. */
void port_run(port_state *state, const float *beat, float *logits) {
    unsigned turns = (unsigned)beat[0];
    (void)state, (void)logits;
#ifdef __thumb__
    __asm__ volatile("1: nop\nsubs %0, #1\nbne 1b" : "+r"(turns) : : "cc");
#endif
    (void)turns;
}
