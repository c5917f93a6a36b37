/* LB_ROWS: a dense convolution or linear layer.
 *     values  int8 [out_channels][taps * channels, padded with zeros to a multiple of 4]
 * Channels come last, so the inputs of one output position are a run of bytes: its patch. That is
 * read where it lies, unless it is padded or dilated. The stage holds the sums of up to
 * LB_MOST_PATCHES positions, then room for LB_PATCH_ROOM patches, or for a lone position's one. */

static uint32_t lb_row_bytes(const lb_int_layer *l) { return (l->taps * l->channels + 3) & ~3u; }

static const int8_t *lb_patch(const lb_job *job, uint32_t t, int8_t *room) {
    const lb_int_layer *l = job->l;
    const uint32_t channels = l->channels, taps = l->taps, length = l->length;
    uint32_t at = t * l->stride - l->padding; /* in the padding on the left, it wraps */
    if (l->dilation == 1 && at < length && taps <= length - at) return job->input + at * channels;
    for (uint32_t tap = 0, run; tap < taps; tap += run, at += run * l->dilation) {
        const uint32_t alike = at < length ? length - at : 0 - at; /* all inputs, or all padding */
        run = l->dilation != 1 ? 1 : lb_min(alike, taps - tap);
        if (at < length) memcpy(room + tap * channels, job->input + at * channels, run * channels);
        else memset(room + tap * channels, l->zero, run * channels);
    }
    return room;
}

LB_APART void lb_run_rows(const lb_job *job) {
    const lb_int_layer *l = job->l;
    uint32_t *sums = (uint32_t *)job->stage;
    int8_t *room = (int8_t *)(sums + lb_min(l->out_length, LB_MOST_PATCHES) * l->out_channels);
    lb_rows rows;
    rows.values = LB_AT(int8_t, job->file, l->values);
    rows.bias = LB_AT(uint32_t, job->file, l->bias);
    rows.count = l->out_channels;
    rows.bytes = lb_row_bytes(l);
    for (uint32_t t = 0, count; t < l->out_length; t += count) {
        const int8_t *patches[LB_PATCHES];
        count = l->out_length - t < LB_PATCHES ? 1 : LB_PATCHES;
        for (uint32_t p = 0; p < count; p++)
            patches[p] = lb_patch(job, t + p, room + p * rows.bytes);
        if (count == 1) lb_rows_by_patch(&rows, patches[0], sums);
#if LB_PATCHES > 1
        else lb_rows_by_patches(&rows, patches, room + LB_PATCHES * rows.bytes, sums);
#endif
        lb_put_sums(job, t, count, sums);
    }
}

static int lb_dense_rows_fit(const lb_header *h, const lb_int_layer *l, uint64_t stage_bytes) {
    const uint64_t bytes = lb_row_bytes(l), patches = l->out_length > 1 ? LB_PATCH_ROOM : 1;
    const uint64_t sums = (uint64_t)lb_min(l->out_length, LB_MOST_PATCHES) * l->out_channels;
    return lb_in_file(h, l->values, bytes * l->out_channels) &&
           4 * sums + patches * bytes <= stage_bytes;
}
