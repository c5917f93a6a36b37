/* LB_INT_COPY rearranges int8 values: it pads, repeats, transposes, and lays out the shifted planes
 * of a 2-D convolution. `values` holds `taps` of lb_runs, which need not cover all of the output. */
#ifndef LB_INT_COPY_H
#define LB_INT_COPY_H

#include "../file/bounds.h"
#include "layer.h"

/* counts[0] by counts[1] runs of `size` bytes. */
typedef struct {
    int32_t fill; /* the byte to write, from 0 to 255; or -1, to copy */
    int32_t size, counts[2];
    int32_t from, from_apart[2];
    int32_t to, to_apart[2];
} lb_runs;

/* In pieces of `piece` <= size, since runs are too short to pay for a call of memcpy each. */
LB_INLINE void lb_copy_runs(size_t piece, const lb_runs *runs, const int8_t *x, int8_t *y) {
    const size_t last = (size_t)runs->size - piece;
    const ptrdiff_t count = runs->counts[1], x_apart = runs->from_apart[1];
    const ptrdiff_t y_apart = runs->to_apart[1];
    for (ptrdiff_t i = 0; i < count; i++) {
        const int8_t *from = x + i * x_apart;
        int8_t *to = y + i * y_apart;
        if (piece == 16) {
            LB_SCALAR for (size_t at = 0; at < last; at += piece) memcpy(to + at, from + at, piece);
        } else if (piece > 1) {
            memcpy(to, from, piece);
        }
        memcpy(to + last, from + last, piece);
    }
}

static inline void lb_int_copy(const lb_job *job) {
    const lb_runs *runs = LB_AT(lb_runs, job->file, job->l->values);
    for (uint32_t left = job->l->taps; left; left--, runs++)
        for (ptrdiff_t i = 0; i < runs->counts[0]; i++) {
            int8_t *y = job->output + (runs->to + i * runs->to_apart[0]);
            const int8_t *x;
            if (runs->fill >= 0) {
                for (ptrdiff_t j = 0; j < runs->counts[1]; j++)
                    memset(y + j * runs->to_apart[1], runs->fill, (size_t)runs->size);
                continue;
            }
            x = job->input + (runs->from + i * runs->from_apart[0]);
            if (runs->size >= 16) lb_copy_runs(16, runs, x, y);
            else if (runs->size >= 8) lb_copy_runs(8, runs, x, y);
            else if (runs->size >= 4) lb_copy_runs(4, runs, x, y);
            else if (runs->size >= 2) lb_copy_runs(2, runs, x, y);
            else lb_copy_runs(1, runs, x, y);
        }
}

static inline int lb_runs_within(const lb_runs *runs, int64_t first, const int32_t *apart,
                                 uint64_t size) {
    int64_t last = first + runs->size;
    for (int i = 0; i < 2; i++) {
        const int64_t across = (int64_t)(runs->counts[i] - 1) * apart[i];
        *(across < 0 ? &first : &last) += across;
    }
    return first >= 0 && (uint64_t)last <= size;
}

/* Of a layer whose tensors fit, and lie apart. */
static inline int lb_int_copy_fits(const lb_header *h, const lb_int_layer *l) {
    const uint64_t in = (uint64_t)l->channels * l->length;
    const uint64_t out = (uint64_t)l->out_channels * l->out_length;
    if (!lb_in_file(h, l->values, (uint64_t)l->taps * sizeof(lb_runs)) ||
        !lb_apart(l->input, (in + 3) / 4, l->output, (out + 3) / 4))
        return 0;
    for (uint32_t i = 0; i < l->taps; i++) {
        const lb_runs *runs = LB_AT(lb_runs, h, l->values) + i;
        uint64_t size = (uint32_t)runs->size;
        if (!lb_between(size, out) || !lb_between(size *= (uint32_t)runs->counts[0], out) ||
            !lb_between(size * (uint32_t)runs->counts[1], out) ||
            !lb_runs_within(runs, runs->to, runs->to_apart, out) ||
            (runs->fill < 0 && !lb_runs_within(runs, runs->from, runs->from_apart, in)))
            return 0;
    }
    return 1;
}

#endif
