/* The inner loops of loops.h for Helium (M55, M85). The loops that multiply are written out, since
 * not every compiler makes tail-predicated loops, whose last turn skips the lanes past the end.
 * Their registers are named, as a sum across lanes needs an even one and a widening load a low one,
 * and compilers fail to find so many by themselves. */

#define LB_MICRO_NAME "helium"
#define LB_PATCHES 4
typedef int8_t lb_staged;

/* sum[i] += common . x[i], for four vectors of `bytes` */
LB_INLINE void lb_four_dots(const int8_t *common, const int8_t *const x[4], uint32_t bytes,
                            uint32_t sum[4]) {
    register uint32_t a __asm__("r0") = sum[0], b __asm__("r2") = sum[1];
    register uint32_t c __asm__("r4") = sum[2], d __asm__("r6") = sum[3];
    register const int8_t *x0 __asm__("r1") = x[0], *x1 __asm__("r3") = x[1];
    register const int8_t *x2 __asm__("r5") = x[2], *x3 __asm__("r8") = x[3];
    register const int8_t *shared __asm__("r10") = common;
    register uint32_t count __asm__("r12") = bytes;
    __asm__ volatile("dlstp.8 lr, %[count]\n"
                     "1: vldrb.8 q0, [%[shared]], #16\n"
                     "vldrb.8 q1, [%[x0]], #16\n"
                     "vmladava.s8 %[a], q0, q1\n"
                     "vldrb.8 q2, [%[x1]], #16\n"
                     "vmladava.s8 %[b], q0, q2\n"
                     "vldrb.8 q1, [%[x2]], #16\n"
                     "vmladava.s8 %[c], q0, q1\n"
                     "vldrb.8 q2, [%[x3]], #16\n"
                     "vmladava.s8 %[d], q0, q2\n"
                     "letp lr, 1b"
                     : [a] "+r"(a), [b] "+r"(b), [c] "+r"(c), [d] "+r"(d), [shared] "+r"(shared),
                       [x0] "+r"(x0), [x1] "+r"(x1), [x2] "+r"(x2), [x3] "+r"(x3)
                     : [count] "r"(count)
                     : "q0", "q1", "q2", "lr", "memory");
    sum[0] = a, sum[1] = b, sum[2] = c, sum[3] = d;
}

/* Rows go four at once, and the last stands in for those that are missing. */
LB_APART void lb_rows_by_patch(const lb_rows *rows, const int8_t *patch, uint32_t *sums) {
    const uint32_t last = rows->count - 1, bytes = rows->bytes, *bias = rows->bias;
    const int8_t *w = rows->values;
    for (uint32_t a = 0; a <= last; a += 4) {
        const uint32_t b = lb_min(a + 1, last), c = lb_min(a + 2, last);
        const uint32_t d = lb_min(a + 3, last);
        uint32_t sum[4] = {bias[a], bias[b], bias[c], bias[d]};
        const int8_t *const four[4] = {w + a * bytes, w + b * bytes, w + c * bytes, w + d * bytes};
        lb_four_dots(patch, four, bytes, sum);
        sums[a] = sum[0], sums[b] = sum[1], sums[c] = sum[2], sums[d] = sum[3];
    }
}

LB_APART void lb_rows_by_patches(const lb_rows *rows, const int8_t *const *patches, int8_t *room,
                                 uint32_t *sums) {
    const uint32_t count = rows->count, bytes = rows->bytes, *bias = rows->bias;
    const int8_t *w = rows->values;
    (void)room;
    for (const uint32_t *end = sums + count; sums != end; sums++, bias++, w += bytes) {
        uint32_t sum[4] = {*bias, *bias, *bias, *bias};
        lb_four_dots(w, patches, bytes, sum);
        sums[0] = sum[0], sums[count] = sum[1], sums[2 * count] = sum[2], sums[3 * count] = sum[3];
    }
}

/* Eight weights a turn, whose inputs are gathered for each position. A row may have none. */
#define LB_FOR_WEIGHTS(positions)                                     \
    "wlstp.16 lr, lr, 2f\n"                                           \
    "1: vldrh.u16 q0, [%[index]], #16\nvldrb.s16 q1, [%[values]], #8\n" \
    positions "letp lr, 1b\n2:"
#define LB_POSITION(sum, x) "vldrb.s16 q2, [%[" #x "], q0]\nvmladava.s16 %[" #sum "], q1, q2\n"
#define LB_ROW [steps] "+r"(steps), [index] "+r"(index), [values] "+r"(values), [a] "+r"(a)
#define LB_CLOBBERED "q0", "q1", "q2", "memory"

/* `tile` is 1, 2 or 4. */
LB_INLINE void lb_sparse_tile(const lb_sparse_rows *rows, const lb_staged *x, const int tile,
                              uint32_t *sums) {
    const uint32_t count = rows->count;
    for (uint32_t row = 0, done = 0; row < count; row++, sums++) {
        const uint32_t bias = rows->bias[row], weights = rows->steps[row];
        register uint32_t a __asm__("r0") = bias, b __asm__("r2") = bias;
        register uint32_t c __asm__("r4") = bias, d __asm__("r6") = bias;
        register const int8_t *values __asm__("r1") = rows->values + done;
        register const uint16_t *index __asm__("r3") = rows->index + done;
        register const int8_t *x0 __asm__("r5") = x, *x1 __asm__("r8") = x + 1;
        register const int8_t *x2 __asm__("r10") = x + 2, *x3 __asm__("r12") = x + 3;
        register uint32_t steps __asm__("lr") = weights;
        if (tile == 1)
            __asm__ volatile(LB_FOR_WEIGHTS(LB_POSITION(a, x0))
                             : LB_ROW : [x0] "r"(x0) : LB_CLOBBERED);
        else if (tile == 2)
            __asm__ volatile(LB_FOR_WEIGHTS(LB_POSITION(a, x0) LB_POSITION(b, x1))
                             : LB_ROW, [b] "+r"(b) : [x0] "r"(x0), [x1] "r"(x1) : LB_CLOBBERED);
        else
            __asm__ volatile(LB_FOR_WEIGHTS(LB_POSITION(a, x0) LB_POSITION(b, x1)
                                            LB_POSITION(c, x2) LB_POSITION(d, x3))
                             : LB_ROW, [b] "+r"(b), [c] "+r"(c), [d] "+r"(d)
                             : [x0] "r"(x0), [x1] "r"(x1), [x2] "r"(x2), [x3] "r"(x3)
                             : LB_CLOBBERED);
        done += weights;
        sums[0] = a;
        if (tile >= 2) sums[count] = b;
        if (tile == 4) sums[2 * count] = c, sums[3 * count] = d;
    }
}

LB_APART uint32_t lb_sparse_rows_by(const lb_sparse_rows *rows, const lb_staged *staged,
                                    uint32_t most, uint32_t *sums) {
    const uint32_t tile = most >= 4 ? 4 : most >= 2 ? 2 : 1;
    if (tile == 4) lb_sparse_tile(rows, staged, 4, sums);
    else if (tile == 2) lb_sparse_tile(rows, staged, 2, sums);
    else lb_sparse_tile(rows, staged, 1, sums);
    return tile;
}

LB_INLINE void lb_fill_stage(lb_staged *stage, int32_t value, uint32_t count) {
    const int8x16_t all = vdupq_n_s8((int8_t)value);
    for (int32_t left = (int32_t)count; left > 0; left -= 16, stage += 16)
        vstrbq_p_s8(stage, all, vctp8q((uint32_t)left));
}

LB_INLINE void lb_stage_column(const int8_t *from, uint32_t count, lb_staged *to, uint32_t apart) {
    const uint16x8_t places = vmulq_n_u16(vidupq_n_u16(0, 1), (uint16_t)apart);
    for (int32_t left = (int32_t)count; left > 0; left -= 8, from += 8, to += 8 * apart) {
        const mve_pred16_t lanes = vctp16q((uint32_t)left);
        vstrbq_scatter_offset_p_s16(to, places, vldrbq_z_s16(from, lanes), lanes);
    }
}

LB_APART void lb_put_sums(const lb_job *job, uint32_t t, uint32_t count, const uint32_t *sums) {
    const lb_int_layer *l = job->l;
    const int32x4_t low = vdupq_n_s32(l->low), high = vdupq_n_s32(l->high);
    const int32_t shift = (int32_t)l->shift, zero = l->out_zero;
    const uint32_t channels = l->out_channels;
    const int32_t *const scales = LB_AT(int32_t, job->file, l->scales);
    int8_t *output = job->output + t * channels;
    if (l->to_float) {
        lb_put_sums_singly(job, t, count, sums);
        return;
    }
    for (; count; count--, sums += channels, output += channels) {
        const int32_t *sum = (const int32_t *)sums, *scale = scales;
        int8_t *to = output;
        for (int32_t left = (int32_t)channels; left > 0; left -= 4, sum += 4, scale += 4, to += 4) {
            const mve_pred16_t lanes = vctp32q((uint32_t)left);
            int32x4_t y = vshlq_r_s32(vldrwq_z_s32(sum, lanes), shift);
            y = vaddq_n_s32(vrmulhq_s32(y, vldrwq_z_s32(scale, lanes)), zero);
            vstrbq_p_s32(to, vminq_s32(vmaxq_s32(y, low), high), lanes);
        }
    }
}
