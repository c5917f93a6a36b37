/* The convolution of lines.h, for one instruction set. Short outputs do not fill a vector, so where
 * there are LB_ABREAST beats, each place in a line holds all of theirs. */

#ifndef LB_ABREAST
#define LB_ABREAST 8u
#define LB_SHORT_SPAN 32u
#endif

LB_KERNEL void LB_NAME(lb_transpose)(lbi_sixteen *square) {
    LB_UNROLL for (int round = 0; round < 4; round++) {
        lbi_sixteen zipped[LB_SQUARE];
        LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++)
            zipped[i] = lbi_zip(i % 2, square[i / 2], square[i / 2 + LB_SQUARE / 2]);
        LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++) square[i] = zipped[i];
    }
}

/* LB_SQUARE positions, each of `channels` -> lines that lie `pitch` apart */
LB_TARGET LB_APART void LB_NAME(lb_to_lines)(const int8_t *const *positions, size_t channels,
                                             uint8_t *to, size_t pitch) {
    for (size_t c = 0; c < channels; c += LB_SQUARE) {
        lbi_sixteen square[LB_SQUARE];
        LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++)
            square[i] = lbi_staged_sixteen(positions[i] + c);
        LB_NAME(lb_transpose)(square);
        LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++, to += pitch) {
            if (c + i == channels) return;
            lbi_store_sixteen(to, square[i]);
        }
    }
}

/* The last square of a line may spill padding into the next, so it is written first. */
LB_KERNEL void LB_NAME(lb_stage_lines)(uint32_t beats, const lb_job *job, uint32_t start) {
    const lb_int_layer layer = *job->l, *l = &layer; /* a copy, which no store aliases */
    const size_t channels = l->channels, pitch = (size_t)lb_line_pitch(l) * beats;
    const size_t size = (size_t)lb_lines_size(l) * beats, apart = l->stride * channels;
    const uint32_t each = LB_SQUARE / beats; /* positions in a square */
    uint8_t *lines = job->stage;
    int8_t *padding = (int8_t *)lines + 2 * size + LB_LINE_TILE;
    LB_NAME(lb_stage_padding)(lines, (int8_t)l->zero, size);
    LB_SCALAR for (size_t c = 0; c < channels; c += LB_LANES)
        lbi_put_bytes(padding + c, LB_LANES, lbi_all(l->zero));
    for (uint32_t phase = 0; phase < lb_line_phases(l); phase++, lines += channels * pitch) {
        const int32_t first = lb_line_start(l, start, phase);
        const lb_span inside = lb_inside(l->length, first, l->stride, lb_line_pitch(l));
        const uint32_t count = (uint32_t)(inside.to - inside.from);
        for (uint32_t square = lb_groups(count, each); square--;) {
            const uint32_t done = square * each, at = (uint32_t)inside.from + done;
            const int8_t *x = job->input + ((uint32_t)first + at * l->stride) * channels;
            const int8_t *positions[LB_SQUARE];
            if (done + each <= count)
                LB_UNROLL for (uint32_t i = 0; i < LB_SQUARE; i++)
                    positions[i] = x + i / beats * apart + i % beats * job->in_apart;
            else
                LB_SCALAR for (uint32_t i = 0; i < LB_SQUARE; i++)
                    positions[i] = done + i / beats < count
                                       ? x + i / beats * apart + i % beats * job->in_apart
                                       : padding;
            LB_NAME(lb_to_lines)(positions, channels, lines + (size_t)at * beats, pitch);
        }
    }
    LB_SCALAR for (size_t i = 0; i < size; i += 4 * LB_LANES)
        lbi_mirror(lines + i, lines - size + i);
}

/* LB_SQUARE places in `rows` lines of outputs -> the first `count` of those positions */
LB_TARGET LB_APART void LB_NAME(lb_from_lines)(const int8_t *lines, size_t rows, size_t count,
                                               int8_t *const *positions, size_t first) {
    lbi_sixteen square[LB_SQUARE];
    int8_t narrow[LB_SQUARE][LB_SQUARE];
    LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++)
        square[i] = lbi_load_sixteen(lines + i * LB_LINE_TILE);
    LB_NAME(lb_transpose)(square);
    LB_UNROLL for (size_t i = 0; i < LB_SQUARE; i++) {
        if (i == count) break;
        lbi_store_sixteen(rows == LB_SQUARE ? positions[i] + first : narrow[i], square[i]);
    }
    for (size_t i = 0; rows < LB_SQUARE && i < count; i++)
        memcpy(positions[i] + first, narrow[i], rows);
}

LB_KERNEL void LB_NAME(lb_line_step)(uint32_t vectors, uint32_t beats, const uint16_t *index,
                                     const int8_t *values, const uint8_t *lines, lbi_sums *sum,
                                     lbi_sums *owed) {
    const lbi_safe weights = lbi_safe_weights(values);
    const uint8_t *x[4];
    lbi_safe inputs[4];
    uint64_t places; /* in one load, since loads are what limits a step */
    memcpy(&places, index, sizeof places);
    LB_UNROLL for (size_t i = 0; i < 4; i++, places >>= 16)
        x[i] = lines + (size_t)(uint16_t)places * beats;
    lbi_interleave(vectors, x, inputs);
    *owed = lbi_safe_owed(*owed, weights);
    LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
        sum[v] = lbi_safe_dot(sum[v], inputs[v], weights);
}

/* One row's `steps` x lines -> sums (vectors), in the order that lbi_interleave gives. Where there
 * are registers for it, steps take turns between two sums, to hide the latency of a product. */
LB_KERNEL void LB_NAME(lb_line_sums)(uint32_t vectors, uint32_t beats, size_t steps,
                                     const uint16_t *index, const int8_t *values,
                                     const uint8_t *lines, lbi_ints *sums) {
    const uint32_t ways = vectors < 4 || LB_LANES == LB_BLOCK ? 2 : 1;
    lbi_sums sum[8], owed = lbi_no_sums();
    LB_UNROLL for (uint32_t v = 0; v < ways * vectors; v++) sum[v] = lbi_no_sums();
    LB_SCALAR for (; steps >= ways; steps -= ways) {
        if (ways > 1) __builtin_prefetch(index + LB_AHEAD / 2);
        LB_UNROLL for (uint32_t way = 0; way < ways; way++, index += 4, values += 4)
            LB_NAME(lb_line_step)(vectors, beats, index, values, lines, sum + way * vectors, &owed);
    }
    if (ways > 1 && steps) LB_NAME(lb_line_step)(vectors, beats, index, values, lines, sum, &owed);
    LB_UNROLL for (uint32_t v = 0; v < vectors; v++) {
        sums[v] = lbi_total(sum[v], owed);
        if (ways > 1) sums[v] = lbi_add(sums[v], lbi_total(sum[vectors + v], lbi_no_sums()));
    }
}

/* Every row, at the `count` places from `lines` on, whose outputs go to `positions`. */
LB_KERNEL void LB_NAME(lb_lines_tile)(uint32_t vectors, uint32_t beats, const lb_job *job,
                                      const uint8_t *lines, uint32_t count,
                                      int8_t *const *positions) {
    const lb_int_layer *l = job->l;
    const LB_NAME(lb_ending) ending = LB_NAME(lb_ending_of)(l);
    const uint16_t *steps = LB_AT(uint16_t, job->file, l->steps);
    const uint16_t *index = LB_AT(uint16_t, job->file, l->index);
    const int8_t *values = LB_AT(int8_t, job->file, l->values);
    const int32_t *bias = LB_AT(int32_t, job->file, l->bias);
    const int32_t *scales = LB_AT(int32_t, job->file, l->scales);
    int8_t outputs[LB_SQUARE * LB_LINE_TILE] LB_ALIGNED;
    for (uint32_t first = 0; first < l->out_channels; first += LB_SQUARE) {
        const uint32_t rows = lb_min(LB_SQUARE, l->out_channels - first);
        lbi_ints sums[LB_SQUARE][4];
        LB_SCALAR for (size_t row = 0; row < rows; row++) {
            const size_t own = *steps++;
            LB_NAME(lb_line_sums)(vectors, beats, own, index, values, lines, sums[row]);
            index += 4 * own, values += 4 * own;
        }
        LB_SCALAR for (size_t row = 0; row < rows; row++, bias++, scales++) {
            lbi_ints y[4];
            LB_UNROLL for (uint32_t v = 0; v < vectors; v++)
                y[v] = LB_NAME(lb_unclamped)(&ending, lbi_add(sums[row][v], lbi_all(*bias)),
                                             lbi_all(*scales));
            lbi_put_line(vectors, outputs + row * LB_LINE_TILE, y, ending.low_byte,
                         ending.high_byte);
        }
        for (uint32_t done = 0; done < count; done += LB_SQUARE)
            LB_NAME(lb_from_lines)(outputs + done, rows, lb_min(LB_SQUARE, count - done),
                                   positions + done, first);
    }
}

LB_KERNEL void LB_NAME(lb_along_lines)(uint32_t beats, const lb_job *job) {
    const lb_int_layer *l = job->l;
    const size_t channels = l->out_channels;
    for (uint32_t start = 0; start < l->out_length; start += l->span) {
        const uint32_t places = lb_min(l->span, l->out_length - start) * beats;
        LB_NAME(lb_stage_lines)(beats, job, start);
        for (uint32_t done = 0; done < places; done += 4 * LB_LANES) {
            const uint32_t count = lb_min(4 * LB_LANES, places - done);
            const uint8_t *lines = (const uint8_t *)job->stage + done;
            int8_t *output = job->output + (start + done / beats) * channels;
            int8_t *positions[4 * LB_LANES];
            for (size_t i = 0; i < count; i++)
                positions[i] = output + i / beats * channels + i % beats * job->apart;
            if (beats == 1 && count <= LB_LANES)
                LB_NAME(lb_lines_tile)(1, 1, job, lines, count, positions);
            else if (beats == 1 && count <= 2 * LB_LANES)
                LB_NAME(lb_lines_tile)(2, 1, job, lines, count, positions);
            else LB_NAME(lb_lines_tile)(4, beats, job, lines, count, positions);
        }
    }
}

LB_TARGET LB_APART void LB_NAME(lb_lines_alone)(const lb_job *job) {
    LB_NAME(lb_along_lines)(1, job);
}

LB_TARGET LB_APART void LB_NAME(lb_lines_abreast)(const lb_job *job) {
    LB_NAME(lb_along_lines)(LB_ABREAST, job);
}

static void LB_NAME(lb_int_lines)(const lb_job *job) {
    lb_job left = *job;
    while (left.beats >= LB_ABREAST && job->l->span <= LB_SHORT_SPAN) {
        left.stage = job->shared;
        LB_NAME(lb_lines_abreast)(&left);
        left.beats -= LB_ABREAST, left.stage = job->stage;
        if (!left.beats) return;
        left.input += LB_ABREAST * job->in_apart, left.output += LB_ABREAST * job->apart;
    }
    left.stage = (char *)job->stage + (job->beats - left.beats) * job->apart;
    lb_each_beat(&left, LB_NAME(lb_lines_alone));
}
