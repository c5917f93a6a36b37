/* The whole engine, as one translation unit: every set of kernels, and the choice among them. */

#include "engine.h"

#include <float.h>
#include <string.h>

#include "file/check.h"
#include "sets.h"

/* Beats that go through each layer together. Each has its own scratch, `apart` floats on. */
typedef struct {
    const float *input;
    float *scratch;
    size_t beats, apart;
    float *shared; /* room for the stages of all the beats in one piece, if there are several */
} lb_tile;

LB_INLINE void lb_run_integers(const lb_model *m, const lb_set *set, const lb_int_layer *l,
                               const lb_tile *tile) {
    const int given = l->input == LB_NONE;
    const float *input = given ? tile->input : tile->scratch + l->input;
    lb_job job;
    job.l = l, job.file = m->file, job.beats = (uint32_t)tile->beats;
    job.input = (const int8_t *)input + (size_t)l->start * (l->op == LB_QUANTISE ? 4 : 1);
    job.residual = (const int8_t *)(tile->scratch + (l->residual == LB_NONE ? 0 : l->residual));
    job.output = (int8_t *)(tile->scratch + l->output) + l->out_start;
    job.stage = tile->scratch + l->stage, job.shared = tile->shared;
    job.apart = tile->apart * sizeof(float);
    job.in_apart = given ? m->input_size * sizeof(float) : job.apart;
    set->integers(&job);
}

/* `clock` may be NULL. */
LB_INLINE void lb_run_tile(const lb_model *m, const lb_set *set, const lb_tile *tile, float *output,
                           uint64_t (*clock)(void), uint64_t *ticks) {
    const lb_header *h = m->file;
    for (size_t beat = 0; h->input != LB_NONE && beat < tile->beats; beat++)
        memcpy(tile->scratch + beat * tile->apart + lb_place(m, h->input),
               tile->input + beat * m->input_size, m->input_size * sizeof(float));
    for (uint32_t index = 0; index < h->layers; index++) {
        lb_record room;
        const lb_record *layer = lb_read_layer(m, index, &room);
        if (clock) ticks[index] = clock();
        if (layer->floats.op >= LB_QUANTISE) lb_run_integers(m, set, &layer->integers, tile);
        else if (LB_USES_FLOATS && layer->floats.op != LB_SIZES)
            for (size_t beat = 0; beat < tile->beats; beat++)
                set->floats(m, &layer->floats, tile->scratch + beat * tile->apart);
    }
    if (clock) ticks[h->layers] = clock();
    for (size_t beat = 0; beat < tile->beats; beat++)
        memcpy(output + beat * h->output_size,
               tile->scratch + beat * tile->apart + lb_place(m, h->output),
               h->output_size * sizeof(float));
}

static void lb_run_model(const lb_model *m, int kernels, float *scratch, const float *input,
                         float *output, size_t batch, size_t at_once, uint64_t (*clock)(void),
                         uint64_t *ticks) {
    const lb_set *set = lb_set_for(kernels);
    lb_tile tile;
    tile.scratch = scratch + (0 - (uintptr_t)scratch) / sizeof(float) % LB_SLACK;
    /* An odd count of cache lines, so that the beats do not compete for the same ones. */
    tile.apart = (size_t)(lb_groups(m->scratch, LB_SLACK) | 1) * LB_SLACK;
    tile.shared = at_once > 1 ? tile.scratch + at_once * tile.apart : NULL;
    for (size_t done = 0; done < batch; done += tile.beats) {
        tile.input = input + done * m->input_size;
        tile.beats = batch - done < at_once ? batch - done : at_once;
        lb_run_tile(m, set, &tile, output + done * m->file->output_size, clock, ticks);
    }
}

LB_API void lb_run(const void *weights, int kernels, float *scratch, const float *input,
                   float *output, size_t batch) {
    lb_model m;
    lb_open(weights, 0, &m);
    lb_run_model(&m, kernels, scratch, input, output, batch, 1, NULL, NULL);
}

LB_API int lb_run_finite(const lb_call *call) {
    const uint32_t size = LB_AT(lb_header, call->weights, 0)->input_size;
    int finite = 1;
    for (uint32_t i = 0; i < size; i++) finite &= call->input[i] - call->input[i] == 0;
    if (finite) lb_run(call->weights, call->kernels, call->scratch, call->input, call->output, 1);
    return finite;
}

LB_API size_t lb_scratch(const void *weights, size_t samples) {
    lb_model m;
    return samples && lb_open(weights, samples, &m) ? m.scratch + LB_SLACK : 0;
}

LB_API int lb_run_tiled(const void *weights, int kernels, float *scratch, const float *input,
                        size_t samples, float *output, size_t batch, size_t tile) {
    lb_model m;
    if (!samples || !lb_open(weights, samples, &m) || (lb_any_length(&m) && !lb_layers_fit(&m, 0)))
        return LB_OTHER_LENGTH;
    lb_run_model(&m, kernels, scratch, input, output, batch, tile ? tile : 1, NULL, NULL);
    return LB_OK;
}

LB_API int lb_run_length(const void *weights, int kernels, float *scratch, const float *input,
                         size_t samples, float *output, size_t batch) {
    return lb_run_tiled(weights, kernels, scratch, input, samples, output, batch, 1);
}

LB_API void lb_run_timed(const void *weights, int kernels, float *scratch, const float *input,
                         float *output, uint64_t (*clock)(void), uint64_t *ticks) {
    lb_model m;
    lb_open(weights, 0, &m);
    lb_run_model(&m, kernels, scratch, input, output, 1, 1, clock, ticks);
}
