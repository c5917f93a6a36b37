/* A model compiled by leanbeat. manifest.json says how its input is cut and scaled.
 */
#ifndef LEANBEAT_MODEL_H
#define LEANBEAT_MODEL_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#define LEANBEAT_LEADS 1
#define LEANBEAT_SAMPLES 32
#define LEANBEAT_CLASSES 2 /* the numbers that it gives, whatever they mean */
#define LEANBEAT_ONE_CLASS 1 /* whether the largest of them is the answer */
#define LEANBEAT_WEIGHTS_BYTES 1468u

/* All that a run writes to. Give each thread its own; they may share the weights. */
typedef struct {
    const void *weights;
    int kernels; /* 0 is plain C. Init sets the CPU's best; it may be lowered. */
    float scratch[786];
} leanbeat_state;

extern const char *const leanbeat_class_names[LEANBEAT_CLASSES];

/* Returns 0, or a status for leanbeat_explain. `weights` is the content of weights.bin, at an
 * address that is a multiple of 4. It is not copied, so it must stay while the state is used. */
int leanbeat_init(leanbeat_state *state, const void *weights, size_t size);

const char *leanbeat_explain(int status);

/* beat (LEADS, SAMPLES) -> logits (CLASSES). Several inputs lie back to back in `beat`, and
 * several outputs in `logits`. Where CHANNELS_LAST is defined, a beat is (SAMPLES, LEADS). */
void leanbeat_run(leanbeat_state *state, const float *beat, float *logits);

#ifdef LEANBEAT_ANY_LENGTH
/* The same on a beat of 32 to LONGEST samples. Returns 0, or a status for leanbeat_explain. */
int leanbeat_run_length(leanbeat_state *state, const float *beat, size_t samples, float *logits);
#endif

#ifdef __cplusplus
}
#endif

#endif
