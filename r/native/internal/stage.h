/* A convolution's input: rounding it to bytes, and laying it out in the stage. */

/* input (channels, length) -> the same as bytes */
LB_TARGET LB_APART void LB_NAME(lb_round)(const lb_layer *l, const float *restrict input,
                                          uint8_t *restrict bytes) {
    const size_t size = (size_t)l->channels * l->length;
    const float per_unit = l->per_unit, offset = (float)l->zero + 0.5f;
    if (size < 4 * LB_WIDTH)
        LB_SCALAR for (size_t i = 0; i < size; i++)
            bytes[i] = lb_byte(input[i] * per_unit + offset);
    else
        for (size_t done = 0; done < size; done += 4 * LB_WIDTH) {
            const size_t at = done + 4 * LB_WIDTH > size ? size - 4 * LB_WIDTH : done;
            lbv_floats four[4];
            LB_UNROLL for (size_t i = 0; i < 4; i++) {
                const lbv_floats x = lbv_load(input + at + i * LB_WIDTH);
                four[i] = lbv_add(lbv_mul(x, lbv_all(per_unit)), lbv_all(offset));
            }
            lbv_store_bytes(bytes + at, four);
        }
}

/* bytes (count, 4, length) -> quads (count, length, 4) */
LB_KERNEL void LB_NAME(lb_interleave)(size_t length, size_t count, const uint8_t *restrict bytes,
                                      uint8_t *restrict quads) {
    for (size_t c = 0; c < count; c++, bytes += 4 * length, quads += 4 * length)
        for (size_t t = 0; t < length; t++)
            LB_UNROLL for (size_t i = 0; i < 4; i++) quads[4 * t + i] = bytes[i * length + t];
}

/* input (channels, length) -> quads (channels / 4, length, 4), somewhere in `room` */
LB_TARGET LB_APART const uint8_t *LB_NAME(lb_round_to_quads)(const lb_layer *l, const float *input,
                                                             uint8_t *room) {
    const size_t count = lb_staged(l), length = l->length, size = l->channels * length;
    uint8_t *quads = room + 4 * count * length;
    LB_NAME(lb_round)(l, input, room);
    memset(room + size, 0, 4 * count * length - size);
    if (length == 1) return room;
    switch (LB_PLAIN ? 0 : length) {
    case 2: LB_NAME(lb_interleave)(2, count, room, quads); break;
    case 4: LB_NAME(lb_interleave)(4, count, room, quads); break;
    case 8: LB_NAME(lb_interleave)(8, count, room, quads); break;
    default: LB_NAME(lb_interleave)(length, count, room, quads);
    }
    return quads;
}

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
    else if (size >= 4) LB_IN_PIECES(4);
    else if (size >= 2) LB_IN_PIECES(2);
    else if (size) LB_IN_PIECES(1);
#undef LB_IN_PIECES
}

/* Every `stride`th element, each of `size` bytes. */
LB_KERNEL void LB_NAME(lb_deal)(size_t size, size_t stride, size_t count, const char *restrict from,
                                char *restrict to) {
    size_t i = 0;
    if (stride == 2 && size == 1)
        for (; i + 8 < count; i += 8) { /* as whole 16-bit numbers, which compilers vectorise */
            uint16_t twos[8];
            memcpy(twos, from + 2 * i, sizeof twos);
            LB_VECTORISE for (size_t j = 0; j < 8; j++) ((uint8_t *)to)[i + j] = (uint8_t)twos[j];
        }
    for (; i < count; i++) memcpy(to + i * size, from + i * stride * size, size);
}

LB_KERNEL void LB_NAME(lb_mirror)(size_t size, uint8_t *stage) {
    for (size_t i = 0; i < size; i++) stage[size + i] = (uint8_t)~stage[i];
}

/* input (channels, length) -> stage (channels, phases, pitch), for the outputs from `start` on.
 * Their elements have `size` bytes: floats, quads or single bytes. Returns the stage, or the input
 * if that is laid out in the same way already. */
LB_TARGET LB_APART const void *LB_NAME(lb_stage)(size_t size, const lb_layer *l, uint32_t start,
                                                 const char *input, char *stage) {
    const size_t phases = lb_phases(l), pitch = lb_pitch(l), stride = l->stride;
    const size_t channels = lb_staged(l), length = l->length, apart = phases * pitch * size;
    if (stride == 1 && l->padding == 0 && pitch == length && start == 0 && !l->mirrored)
        return input;
    memset(stage, size == 1 || lb_in_quads(l) ? (int)l->zero : 0, (size_t)lb_stage_size(l) * size);
    for (size_t phase = 0; phase < phases; phase++) {
        const int32_t first = (int32_t)(start * stride + phase) - (int32_t)l->padding;
        const lb_span span = lb_inside(l, first, l->stride, (uint32_t)pitch);
        const size_t count = (size_t)(span.to - span.from);
        const char *from;
        char *to = stage + (phase * pitch + (size_t)span.from) * size;
        if (!count) continue;
        from = input + (size_t)(first + span.from * (int32_t)stride) * size;
        if (stride == 1)
            LB_NAME(lb_copy_lines)(channels, count * size, from, length * size, to, apart);
        else
            for (size_t c = 0; c < channels; c++) {
                const char *line = from + c * length * size;
                if (size == 1) LB_NAME(lb_deal)(1, stride, count, line, to + c * apart);
                else if (stride == 2) LB_NAME(lb_deal)(4, 2, count, line, to + c * apart);
                else LB_NAME(lb_deal)(4, stride, count, line, to + c * apart);
            }
    }
    if (l->mirrored) LB_NAME(lb_mirror)((size_t)lb_stage_size(l), (uint8_t *)stage);
    return stage;
}
