/* The model's entry points. The engine is compiled into this file, and private to it. */

#include "model.h"

#define LB_API static inline
#include "internal/word_copies.h"
#include "internal/engine_source.h"

const char *const leanbeat_class_names[LEANBEAT_CLASSES] = {"0", "1"};

int leanbeat_init(leanbeat_state *state, const void *weights, size_t size) {
    const int status = lb_check(weights, size);
    const lb_header *h;
    if (status != LB_OK) return status;
    h = LB_AT(lb_header, weights, 0);
    if (h->checksum != 0x243ad45fu ||
        h->scratch + LB_SLACK > sizeof state->scratch / sizeof(float) ||
        h->input_size != LEANBEAT_LEADS * LEANBEAT_SAMPLES || h->output_size != LEANBEAT_CLASSES)
        return LB_OTHER_MODEL;
    state->weights = weights;
    state->kernels = lb_best_kernels();
    return LB_OK;
}

const char *leanbeat_explain(int status) { return lb_explain(status); }

void leanbeat_run(leanbeat_state *state, const float *beat, float *logits) {
    lb_run(state->weights, state->kernels, state->scratch, beat, logits, 1);
}

#ifdef LEANBEAT_ANY_LENGTH
int leanbeat_run_length(leanbeat_state *state, const float *beat, size_t samples, float *logits) {
    if (samples > LEANBEAT_LONGEST) return LB_OTHER_LENGTH;
    return lb_run_length(state->weights, state->kernels, state->scratch, beat, samples, logits, 1);
}
#endif
