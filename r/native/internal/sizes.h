/* Reading the layers of a weights file, for one length of beat.
 *
 * A model that takes any length opens with a layer of op LB_SIZES. Its `channels` are the leads,
 * `length` the usual samples, and `out_length` the most that the tensors' places have room for;
 * longer beats spread the places out. `values` holds `taps` sums, each {function, a, b}. Result 0
 * is the count of samples, and each sum adds one. Wherever a size is wanted, in a sum, a layer or a
 * move, LB_SIZED + n stands for result n. */
#ifndef LB_SIZES_H
#define LB_SIZES_H

#include "geometry.h"

#define LB_MAX_SIZES 64u
#define LB_LEAST_SAMPLES 32u
#define LB_MOST_SAMPLES (1u << 16)
#define LB_MAX_SCRATCH (1u << 28)

typedef struct {
    const lb_header *file;
    int any_length;
    uint32_t spread;         /* multiplies every place */
    uint32_t stage, scratch; /* as in the header, once spread */
    uint32_t input_size;
    uint32_t known; /* results */
    int32_t sizes[LB_MAX_SIZES];
} lb_model;

/* Tensors of any rank, as (counts[0], ... counts[3]): to = function(a, b). */
typedef struct {
    uint32_t place;
    int32_t start, strides[4];
} lb_operand;

typedef struct {
    uint32_t function;
    int32_t counts[4];
    lb_operand to, a, b;
} lb_move;

LB_INLINE size_t lb_layer_size(const lb_header *h) {
    return h->format < 3 ? offsetof(lb_layer, span) : sizeof(lb_layer);
}

LB_INLINE int32_t lb_size(const lb_model *m, int32_t size) {
    return (uint32_t)size - LB_SIZED < m->known ? m->sizes[(uint32_t)size - LB_SIZED] : size;
}

LB_INLINE uint32_t lb_place(const lb_model *m, uint32_t place) {
    return place >= LB_IN_FILE ? place : place * m->spread;
}

LB_INLINE void lb_read_layer(const lb_model *m, uint32_t index, lb_layer *l) {
    const char *stored = LB_AT(char, m->file, sizeof *m->file) + index * lb_layer_size(m->file);
    if (m->file->format < 3) {
        memcpy(l, stored, offsetof(lb_layer, span));
        l->span = l->tile, l->function = LB_SAME, l->alpha = 0, l->mirrored = 0;
        return;
    }
    memcpy(l, stored, sizeof *l);
    if (!m->any_length) return;
    l->length = (uint32_t)lb_size(m, (int32_t)l->length);
    l->out_length = (uint32_t)lb_size(m, (int32_t)l->out_length);
    if ((l->op >= LB_SUM && l->op <= LB_TOP) || l->op == LB_SOFTMAX || l->op == LB_NORMALISE)
        l->taps = (uint32_t)lb_size(m, (int32_t)l->taps);
    l->input = lb_place(m, l->input), l->output = lb_place(m, l->output);
    l->residual = lb_place(m, l->residual);
}

static void lb_read_operand(const lb_model *m, lb_operand *operand) {
    operand->place = lb_place(m, operand->place);
    operand->start = lb_size(m, operand->start);
    for (int i = 0; i < 4; i++) operand->strides[i] = lb_size(m, operand->strides[i]);
}

static void lb_read_move(const lb_model *m, const lb_layer *l, uint32_t index, lb_move *move) {
    *move = LB_AT(lb_move, m->file, l->values)[index];
    if (!m->any_length) return;
    for (int i = 0; i < 4; i++) move->counts[i] = lb_size(m, move->counts[i]);
    lb_read_operand(m, &move->to), lb_read_operand(m, &move->a), lb_read_operand(m, &move->b);
}

static int32_t lb_sum_of_sizes(int32_t function, int64_t a, int64_t b) {
    const int64_t most = LB_MAX_SCRATCH;
    switch (function) {
    case LB_ADD: a += b; break;
    case LB_SUBTRACT: a -= b; break;
    case LB_MULTIPLY: a *= b; break;
    case LB_DIVIDE: a = b < 1 ? 0 : a < 0 ? (a - b + 1) / b : a / b; break; /* downwards */
    case LB_MAX: a = a > b ? a : b; break;
    default: a = a < b ? a : b;
    }
    return (int32_t)(a > most ? most : a < -most ? -most : a);
}

/* The layer that works the sizes out, if there is one. */
LB_INLINE const lb_layer *lb_sizes_layer(const lb_header *h) {
    const lb_layer *first = LB_AT(lb_layer, h, sizeof *h);
    return h->format >= 3 && h->layers && first->op == LB_SIZES ? first : NULL;
}

/* For beats of `samples`, where 0 is the usual length. Returns whether they can be run. */
static int lb_open(const void *weights, size_t samples, lb_model *m) {
    const lb_header *h = LB_AT(lb_header, weights, 0);
    const lb_layer *l = lb_sizes_layer(h);
    uint64_t scratch;
    m->file = h, m->any_length = l != NULL, m->spread = 1, m->known = 0;
    m->stage = h->stage, m->scratch = h->scratch, m->input_size = h->input_size;
    if (!l) return 1;
    if (!samples) samples = l->length;
    if (samples < LB_LEAST_SAMPLES || samples > LB_MOST_SAMPLES) return 0;
    if (samples > l->out_length) m->spread = 2 * lb_groups((uint32_t)samples, l->out_length);
    scratch = (uint64_t)h->scratch * m->spread;
    if (scratch > LB_MAX_SCRATCH) return 0;
    m->stage *= m->spread, m->scratch = (uint32_t)scratch;
    if ((uint64_t)h->input * m->spread + (uint64_t)l->channels * samples > m->stage) return 0;
    m->input_size = l->channels * (uint32_t)samples;
    m->sizes[m->known++] = (int32_t)samples;
    for (const int32_t *sum = LB_AT(int32_t, h, l->values); m->known <= l->taps; sum += 3) {
        m->sizes[m->known] = lb_sum_of_sizes(sum[0], lb_size(m, sum[1]), lb_size(m, sum[2]));
        m->known++;
    }
    return 1;
}

#endif
