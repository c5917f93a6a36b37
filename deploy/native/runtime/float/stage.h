/* Laying a convolution's input out in the stage. */

/* `lines` of `size` bytes, in pieces of `piece` <= size. The last may overlap the one before. */
LB_KERNEL void LB_NAME(lb_copy_pieces)(size_t piece, size_t lines, size_t size, const char *from,
                                       size_t from_apart, char *to, size_t to_apart) {
    for (; lines; lines--, from += from_apart, to += to_apart) {
        memcpy(to, from, piece);
        if (piece == 32)
            for (size_t i = piece; i + piece < size; i += piece) memcpy(to + i, from + i, piece);
        if (size > piece) memcpy(to + size - piece, from + size - piece, piece);
    }
}

/* Lines are too short to pay for a call of memcpy each. */
LB_TARGET LB_APART void LB_NAME(lb_copy_lines)(size_t lines, size_t size, const void *from,
                                               size_t from_apart, void *to, size_t to_apart) {
#define LB_IN_PIECES(piece) \
    LB_NAME(lb_copy_pieces)(piece, lines, size, from, from_apart, to, to_apart)
    if (size >= 32) LB_IN_PIECES(32);
    else if (size >= 16) LB_IN_PIECES(16);
    else if (size >= 8) LB_IN_PIECES(8);
    else if (size) LB_IN_PIECES(4);
#undef LB_IN_PIECES
}

/* Every `stride`th float. */
LB_KERNEL void LB_NAME(lb_deal)(size_t stride, size_t count, const float *restrict from,
                                float *restrict to) {
    for (size_t i = 0; i < count; i++) to[i] = from[i * stride];
}

/* input (channels, length) -> stage (channels, phases, pitch), for the outputs from `start` on.
 * Returns the stage, or the input if that is laid out in the same way already. */
LB_TARGET LB_APART const float *LB_NAME(lb_stage)(const lb_layer *l, uint32_t start,
                                                  const float *input, float *stage) {
    const size_t phases = lb_phases(l), pitch = lb_pitch(l), stride = l->stride;
    const size_t channels = l->channels, length = l->length, apart = phases * pitch;
    if (stride == 1 && l->padding == 0 && pitch == length && start == 0) return input;
    memset(stage, 0, (size_t)lb_stage_size(l) * sizeof(float));
    for (size_t phase = 0; phase < phases; phase++) {
        const int32_t first = (int32_t)(start * stride + phase) - (int32_t)l->padding;
        const lb_span span = lb_inside(l->length, first, l->stride, (uint32_t)pitch);
        const size_t count = (size_t)(span.to - span.from);
        const float *from;
        float *to = stage + phase * pitch + (size_t)span.from;
        if (!count) continue;
        from = input + (size_t)(first + span.from * (int32_t)stride);
        if (stride == 1)
            LB_NAME(lb_copy_lines)(channels, 4 * count, from, 4 * length, to, 4 * apart);
        else
            for (size_t c = 0; c < channels; c++, from += length, to += apart) {
                if (stride == 2) LB_NAME(lb_deal)(2, count, from, to);
                else LB_NAME(lb_deal)(stride, count, from, to);
            }
    }
    return stage;
}
