/* Every integer layer in plain C, for one beat. The other kernels are tested against these. */
#ifndef LB_PLAIN_H
#define LB_PLAIN_H

#include "blocks.h"
#include "lines.h"

static inline void lb_plain_quantise(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const float *x = (const float *)(const void *)job->input;
    const float per_unit = *LB_AT(float, job->file, l->values), offset = l->out_zero + 128.5f;
    const float low = (float)(l->low + 128), high = (float)(l->high + 128);
    const size_t channels = l->channels, length = l->length, pitch = l->out_pitch;
    int8_t *y = job->output;
    for (size_t c = 0; c < channels; c++)
        for (size_t t = 0; t < length; t++)
            y[t * pitch + c] = lb_quantised(*x++, per_unit, offset, low, high);
}

static inline void lb_plain_dequantise(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const float scale = *LB_AT(float, job->file, l->values);
    const size_t channels = l->channels, length = l->length;
    const int32_t zero = l->zero;
    const int8_t *x = job->input;
    float *y = (float *)(void *)job->output;
    for (size_t c = 0; c < channels; c++)
        for (size_t t = 0; t < length; t++) *y++ = (float)(x[t * channels + c] - zero) * scale;
}

static inline void lb_plain_add(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t *by = LB_AT(uint32_t, job->file, l->values);
    for (size_t i = 0, size = (size_t)l->channels * l->length; i < size; i++) {
        const uint32_t sum = (uint32_t)job->input[i] * by[0] + (uint32_t)job->residual[i] * by[1];
        job->output[i] = lb_clamped(l, (int32_t)(sum + by[2]) >> l->shift);
    }
}

static inline void lb_plain_affine(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int16_t *scales = LB_AT(int16_t, job->file, l->scales);
    const uint32_t *bias = LB_AT(uint32_t, job->file, l->bias);
    for (size_t t = 0; t < l->length; t++)
        for (size_t c = 0; c < l->channels; c++) {
            const uint32_t sum = (uint32_t)(job->input[t * l->pitch + c] * scales[c]) + bias[c];
            job->output[t * l->out_pitch + c] = lb_clamped(l, (int32_t)sum >> l->shift);
        }
}

static inline void lb_plain_table(const lb_job *job) {
    const int8_t *table = LB_AT(int8_t, job->file, job->l->values) + 128, *x = job->input;
    int8_t *y = job->output;
    for (size_t left = (size_t)job->l->channels * job->l->length; left; left--) *y++ = table[*x++];
}

/* The input's position that output `t` meets at `tap`. In the padding, it is `length` or more. */
LB_INLINE uint32_t lb_position(const lb_int_layer *l, uint32_t t, uint32_t tap) {
    return t * l->stride + tap * l->dilation - l->padding;
}

static inline void lb_plain_max_pool(const lb_job *job) {
    const lb_int_layer *l = job->l;
    for (uint32_t t = 0; t < l->out_length; t++)
        for (size_t c = 0; c < l->channels; c++) {
            int32_t most = -128;
            for (uint32_t tap = 0; tap < l->taps; tap++) {
                const size_t at = lb_position(l, t, tap);
                if (at < l->length && job->input[at * l->channels + c] > most)
                    most = job->input[at * l->channels + c];
            }
            job->output[(size_t)t * l->channels + c] = lb_clamped(l, most);
        }
}

static inline void lb_plain_depthwise(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int8_t *weights = l->values == LB_NONE ? NULL : LB_AT(int8_t, job->file, l->values);
    const size_t channels = l->channels;
    for (uint32_t t = 0; t < l->out_length; t++)
        for (size_t c = 0; c < channels; c++) {
            uint32_t sum = LB_AT(uint32_t, job->file, l->bias)[c];
            for (uint32_t tap = 0; tap < l->taps; tap++) {
                const size_t at = lb_position(l, t, tap);
                const int32_t x = at < l->length ? job->input[at * channels + c] : l->zero;
                sum += (uint32_t)(weights ? x * weights[tap * channels + c] : x);
            }
            lb_put_sum(job, t, c, sum);
        }
}

static inline void lb_plain_stage(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int8_t *x = job->input;
    uint8_t *to = job->stage;
    for (uint32_t phase = 0; phase < l->dilation; phase++)
        for (uint32_t i = 0, count = lb_phase_length(l); i < count; i++) {
            const size_t at = lb_staged_position(l, phase, i), channels = l->channels;
            for (size_t c = 0; c < channels; c++)
                *to++ = (uint8_t)((at < l->length ? x[at * channels + c] : l->zero) + 128);
        }
}

/* Adds `steps` of a block's weights to its sums. */
LB_INLINE void lb_plain_dense_steps(size_t steps, const int8_t *w, const uint8_t *x,
                                    uint32_t *sums) {
    for (; steps; steps--, w += LB_STEP, x += 4)
        for (size_t row = 0; row < LB_BLOCK; row++)
            LB_UNROLL for (size_t i = 0; i < 4; i++) sums[row] += (uint32_t)(w[4 * row + i] * x[i]);
}

LB_INLINE void lb_plain_sparse_steps(int narrow, size_t steps, const uint16_t *windows,
                                     const int8_t *w, const uint8_t *x, uint32_t *sums) {
    const unsigned mask = (narrow ? LB_NARROW : LB_STEP) - 1;
    for (; steps; steps--, w += lb_step_bytes(narrow)) {
        const uint8_t *places = (const uint8_t *)w + lb_windows(narrow) * LB_STEP;
        for (size_t half = 0; half < lb_windows(narrow); half++, windows++)
            for (size_t slot = 0; slot < LB_STEP; slot++) {
                const size_t column = *windows + (places[slot] >> 4 * half & mask);
                sums[slot / 4] += (uint32_t)(w[half * LB_STEP + slot] * x[column]);
            }
    }
}

static inline void lb_plain_blocks(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const int sparse = LB_IS(l, LB_INT_SPARSE), narrow = l->span == LB_NARROW;
    const int8_t *values = LB_AT(int8_t, job->file, l->values);
    const uint16_t *channels = lb_channels_of_rows(job->file, l);
    const uint16_t *windows = sparse ? LB_AT(uint16_t, job->file, l->index) : NULL;
    size_t done = 0; /* steps */
    lb_plain_stage(job);
    for (uint32_t first = 0; first < l->out_channels; first += LB_BLOCK) {
        const size_t steps =
            sparse ? LB_AT(uint16_t, job->file, l->steps)[first / LB_BLOCK] : lb_dense_steps(l);
        for (uint32_t t = 0; t < l->out_length; t++) {
            const uint8_t *x = (const uint8_t *)job->stage + lb_columns_at(l, t);
            uint32_t sums[LB_BLOCK];
            memcpy(sums, LB_AT(uint32_t, job->file, l->bias) + first, sizeof sums);
            if (sparse)
                lb_plain_sparse_steps(narrow, steps, windows + lb_windows(narrow) * done,
                                      values + lb_step_bytes(narrow) * done, x, sums);
            else lb_plain_dense_steps(steps, values + LB_STEP * done, x, sums);
            for (uint32_t row = first; row < lb_min(first + LB_BLOCK, l->out_channels); row++)
                lb_put_row(job, t, channels ? channels[row] : row, row, sums[row - first]);
        }
        done += steps;
    }
}

static inline void lb_plain_stage_lines(const lb_job *job, uint32_t start) {
    const lb_int_layer *l = job->l;
    const size_t channels = l->channels;
    uint8_t *to = job->stage;
    for (uint32_t phase = 0; phase < lb_line_phases(l); phase++)
        for (size_t c = 0; c < channels; c++) {
            uint32_t at = (uint32_t)lb_line_start(l, start, phase);
            for (uint32_t left = lb_line_pitch(l); left; left--, at += l->stride)
                *to++ = (uint8_t)((at < l->length ? job->input[at * channels + c] : l->zero) + 128);
        }
    for (size_t i = 0, size = (size_t)lb_lines_size(l); i < size; i++)
        to[i] = (uint8_t)~((uint8_t *)job->stage)[i];
}

static inline void lb_plain_lines(const lb_job *job) {
    const lb_int_layer *l = job->l;
    for (uint32_t done = 0, count; done < l->out_length; done += count) {
        const uint32_t within = done % l->span;
        const uint16_t *index = LB_AT(uint16_t, job->file, l->index);
        const int8_t *values = LB_AT(int8_t, job->file, l->values);
        count = lb_min(lb_min(LB_LINE_TILE, l->span - within), l->out_length - done);
        if (!within) lb_plain_stage_lines(job, done);
        for (size_t c = 0; c < l->out_channels; c++) {
            uint32_t sums[LB_LINE_TILE];
            for (size_t t = 0; t < count; t++) sums[t] = LB_AT(uint32_t, job->file, l->bias)[c];
            for (size_t left = 4u * LB_AT(uint16_t, job->file, l->steps)[c]; left; left--) {
                const uint8_t *x = (const uint8_t *)job->stage + within + *index++;
                const int16_t weight = *values++;
                for (size_t t = 0; t < count; t++) sums[t] += (uint32_t)(int16_t)(weight * x[t]);
            }
            for (size_t t = 0; t < count; t++) lb_put_sum(job, done + t, c, sums[t]);
        }
    }
}

#endif
