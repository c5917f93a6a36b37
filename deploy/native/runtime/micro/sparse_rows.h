/* LB_SPARSE_ROWS: a convolution or linear layer that holds only the weights that are not zero.
 *     steps   uint16 [out_channels]   how many each row has
 *     index   uint16 [weights]        where a weight's first input is, among the staged ones
 *     values  int8 [weights]
 * The inputs of `span` output positions are staged at once, as [channels][phases][tile], where a
 * phase is every stride-th position. So the inputs that one weight meets lie side by side. They
 * are given 2 bytes each, and the sums of up to LB_MOST_POSITIONS positions follow them. */

#define LB_MOST_STAGED 65536u /* so that uint16 reaches them all */

static uint32_t lb_staged_phases(const lb_int_layer *l) {
    return lb_min(l->stride, (l->taps - 1) * l->dilation + 1);
}

/* Those of `count` output positions from `t`. */
static void lb_stage_inputs(const lb_job *job, uint32_t t, uint32_t count) {
    const lb_int_layer *l = job->l;
    const uint32_t phases = lb_staged_phases(l), apart = phases * l->tile, channels = l->channels;
    const uint32_t columns = count + (l->tile - l->span), stride = l->stride, length = l->length;
    lb_staged *const stage = (lb_staged *)job->stage;
    int padded = 0;
    for (uint32_t phase = 0; phase < phases; phase++) {
        const uint32_t first = t * stride - l->padding + phase; /* on the left, it wraps */
        padded |= first >= length || first + (columns - 1) * stride >= length;
    }
    if (padded) lb_fill_stage(stage, l->zero, channels * apart);
    for (uint32_t phase = 0; phase < phases; phase++) {
        uint32_t at = t * stride - l->padding + phase;
        lb_staged *to = stage + phase * l->tile;
        for (lb_staged *end = to + columns; to != end; to++, at += stride)
            if (at < length) lb_stage_column(job->input + at * channels, channels, to, apart);
    }
}

LB_APART void lb_run_sparse_rows(const lb_job *job) {
    const lb_int_layer *l = job->l;
    const uint32_t staged = l->channels * lb_staged_phases(l) * l->tile;
    uint32_t *sums = (uint32_t *)job->stage + (staged + 1) / 2;
    lb_sparse_rows rows;
    rows.steps = LB_AT(uint16_t, job->file, l->steps);
    rows.index = LB_AT(uint16_t, job->file, l->index);
    rows.values = LB_AT(int8_t, job->file, l->values);
    rows.bias = LB_AT(uint32_t, job->file, l->bias);
    rows.count = l->out_channels;
    for (uint32_t first = 0; first < l->out_length; first += l->span) {
        const uint32_t span = lb_min(l->span, l->out_length - first);
        lb_stage_inputs(job, first, span);
        for (uint32_t t = 0, count; t < span; t += count) {
            count = lb_sparse_rows_by(&rows, (const lb_staged *)job->stage + t, span - t, sums);
            lb_put_sums(job, first + t, count, sums);
        }
    }
}

static int lb_sparse_rows_fit(const lb_header *h, const lb_int_layer *l, uint64_t stage_bytes,
                              int arrays) {
    const uint64_t row = (uint64_t)lb_staged_phases(l) * l->tile, staged = row * l->channels;
    const uint64_t sums = (uint64_t)lb_min(l->out_length, LB_MOST_POSITIONS) * l->out_channels;
    uint64_t weights = 0;
    if (!l->span || l->span > l->tile || row > LB_MOST_STAGED || staged > LB_MOST_STAGED ||
        4 * ((staged + 1) / 2 + sums) > stage_bytes ||
        !lb_in_file(h, l->steps, 2ull * l->out_channels))
        return 0;
    if (!arrays) return 1;
    for (uint32_t c = 0; c < l->out_channels; c++) weights += LB_AT(uint16_t, h, l->steps)[c];
    if (!lb_in_file(h, l->index, 2 * weights) || !lb_in_file(h, l->values, weights)) return 0;
    for (uint32_t i = 0; i < weights; i++)
        if (LB_AT(uint16_t, h, l->index)[i] + l->span > staged) return 0;
    return 1;
}
