/* Whether an integer layer stays inside the weights file and the scratch. A part of check.h. */

#include "../integer/blocks.h"
#include "../integer/copy.h"
#include "../integer/lines.h"
#include "../micro/micro.h"
#include "bounds.h"

static int lb_has_array(const lb_header *h, uint32_t offset, uint64_t bytes) {
    return lb_in_file(h, offset, bytes + LB_OVERREAD);
}

static int lb_has_bytes(const lb_model *m, uint32_t place, uint64_t bytes) {
    return 4ull * place + bytes + LB_OVERREAD <= 4ull * m->scratch;
}

static int lb_is_int8(int32_t value) { return value >= -128 && value <= 127; }

/* From the start of an int8 tensor to the end of the part of it that a layer takes. */
static uint64_t lb_extent(const lb_int_layer *l, uint32_t start, uint32_t pitch) {
    return start + (uint64_t)(l->length - 1) * pitch + l->channels;
}

static int lb_int_tensors_fit(const lb_model *m, const lb_int_layer *l) {
    uint64_t in = (uint64_t)l->channels * l->length;
    uint64_t out = (uint64_t)l->out_channels * l->out_length;
    if (l->op <= LB_INT_DEPTHWISE && l->channels != l->out_channels) return 0;
    if (l->op <= LB_INT_TABLE && l->length != l->out_length) return 0;
    if (l->op == LB_INT_ADD ? !lb_has_bytes(m, l->residual, in) : l->residual != LB_NONE) return 0;
    if (l->op == LB_QUANTISE || l->op == LB_INT_AFFINE) {
        in = l->op == LB_QUANTISE ? 4 * (l->start + in) : lb_extent(l, l->start, l->pitch);
        out = lb_extent(l, l->out_start, l->out_pitch);
    } else if (l->start || l->out_start) {
        return 0;
    } else if (l->to_float || l->op == LB_DEQUANTISE) {
        out *= 4;
    }
    if (l->input == LB_NONE ? l->op != LB_QUANTISE || in > 4ull * m->input_size
                            : !lb_has_bytes(m, l->input, in))
        return 0;
    return lb_has_bytes(m, l->output, out) && lb_has_bytes(m, l->stage, 4ull * l->stage_size);
}

static int lb_windows_fit(const lb_header *h, const lb_int_layer *l) {
    const uint32_t blocks = lb_groups(l->out_channels, LB_BLOCK);
    const int narrow = l->span == LB_NARROW;
    uint64_t steps = 0;
    if (!lb_has_array(h, l->steps, 2ull * (blocks + (l->tile ? l->out_channels : 0)))) return 0;
    for (uint32_t row = 0; l->tile && row < l->out_channels; row++)
        if (LB_AT(uint16_t, h, l->steps)[blocks + row] >= l->out_channels) return 0;
    for (uint32_t i = 0; i < blocks; i++) steps += LB_AT(uint16_t, h, l->steps)[i];
    if (!lb_has_array(h, l->index, 2 * lb_windows(narrow) * steps) ||
        !lb_has_array(h, l->values, lb_step_bytes(narrow) * steps))
        return 0;
    for (size_t i = 0; i < lb_windows(narrow) * steps; i++)
        if (LB_AT(uint16_t, h, l->index)[i] >= l->taps * l->channels) return 0;
    return 1;
}

static int lb_lines_fit(const lb_header *h, const lb_int_layer *l) {
    uint64_t weights = 0;
    if (!lb_has_array(h, l->steps, 2ull * l->out_channels)) return 0;
    for (uint32_t i = 0; i < l->out_channels; i++) weights += 4u * LB_AT(uint16_t, h, l->steps)[i];
    if (!lb_has_array(h, l->index, 2 * weights) || !lb_has_array(h, l->values, weights)) return 0;
    for (size_t i = 0; i < weights; i++)
        if (LB_AT(uint16_t, h, l->index)[i] + l->span > 2 * lb_lines_size(l)) return 0;
    return 1;
}

static int lb_int_convolution_fits(const lb_header *h, const lb_int_layer *l, int arrays) {
    const uint64_t rows = l->out_channels, columns = (uint64_t)l->taps * l->channels;
    const uint64_t stage = 4ull * l->stage_size;
    if (!lb_has_array(h, l->bias, 4 * rows) || columns > LB_MAX_SCRATCH ||
        !lb_has_array(h, l->scales, l->to_float ? 8 * rows + 8 : 4 * rows))
        return 0;
    if (LB_IS(l, LB_INT_DEPTHWISE))
        return l->values == LB_NONE || lb_has_array(h, l->values, columns);
    if (LB_IS(l, LB_INT_DENSE)) {
        const uint64_t steps = (uint64_t)lb_groups(l->out_channels, LB_BLOCK) * lb_dense_steps(l);
        return lb_padded_size(l) <= stage && lb_has_array(h, l->values, steps * LB_STEP);
    }
    if (LB_IS(l, LB_INT_SPARSE))
        return lb_padded_size(l) <= stage && (!arrays || lb_windows_fit(h, l));
    if (LB_IS(l, LB_INT_LINES))
        return !l->to_float && lb_between(l->span, 0xFFFF) && lb_lines_stage_size(l) <= stage &&
               (!arrays || lb_lines_fit(h, l));
    return l->op >= LB_MICRO && lb_micro_fits(h, l, stage, arrays);
}

/* Of a layer whose sides fit. Without `arrays`, it may leave their contents unread. */
static int lb_integers_fit(const lb_model *m, const lb_int_layer *l, int arrays) {
    const lb_header *h = m->file;
    if (!lb_is_int8(l->zero) || !lb_is_int8(l->out_zero) || !lb_is_int8(l->low) ||
        !lb_is_int8(l->high) || l->low > l->high || l->shift > 31 || !lb_int_tensors_fit(m, l))
        return 0;
    switch (l->op) {
    case LB_QUANTISE:
    case LB_DEQUANTISE: return lb_has_array(h, l->values, 4);
    case LB_INT_ADD: return lb_has_array(h, l->values, 12);
    case LB_INT_AFFINE:
        return lb_has_array(h, l->scales, 2ull * l->channels) &&
               lb_has_array(h, l->bias, 4ull * l->channels);
    case LB_INT_TABLE: return lb_has_array(h, l->values, 256);
    case LB_INT_MAX_POOL: return 1;
    case LB_INT_COPY: return LB_USES(LB_INT_COPY) && lb_int_copy_fits(h, l);
    default: return lb_int_convolution_fits(h, l, arrays);
    }
}
