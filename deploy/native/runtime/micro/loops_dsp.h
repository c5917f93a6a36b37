/* The inner loops of loops.h for the DSP extension (M4, M7, M33), which multiplies int16. */

#define LB_MICRO_NAME "dsp"
#define LB_PATCHES 2
typedef int16_t __attribute__((may_alias)) lb_staged;

/* Rows go two at once, and an odd last one pairs with itself. */
LB_APART void lb_rows_by_patch(const lb_rows *rows, const int8_t *patch, uint32_t *sums) {
    const int8_t *const end = patch + rows->bytes;
    for (uint32_t row = 0; row < rows->count; row += 2) {
        const uint32_t other = lb_min(row + 1, rows->count - 1);
        const int8_t *v = rows->values + row * rows->bytes, *w = rows->values + other * rows->bytes;
        const int8_t *x = patch;
        uint32_t a = rows->bias[row], b = rows->bias[other];
        do {
            const uint32_t inputs = lb_word_at(x), first = lb_word_at(v), second = lb_word_at(w);
            const uint32_t even = lb_even_bytes(inputs), odd = lb_odd_bytes(inputs);
            x += 4, v += 4, w += 4;
            LB_AS_WRITTEN(x); LB_AS_WRITTEN(v); LB_AS_WRITTEN(w);
            LB_SMLAD(a, even, lb_even_bytes(first)); LB_SMLAD(a, odd, lb_odd_bytes(first));
            LB_SMLAD(b, even, lb_even_bytes(second)); LB_SMLAD(b, odd, lb_odd_bytes(second));
        } while (x != end);
        sums[row] = a, sums[other] = b;
    }
}

/* Two rows by two patches, which are widened once for all rows. `room` holds 4 * rows->bytes. */
LB_APART void lb_rows_by_patches(const lb_rows *rows, const int8_t *const *patches, int8_t *room,
                                 uint32_t *sums) {
    const uint32_t count = rows->count, bytes = rows->bytes;
    lb_pair *end = (lb_pair *)(void *)room;
    for (uint32_t k = 0; k < bytes; k += 4, end += 4) {
        const uint32_t first = lb_word_at(patches[0] + k), second = lb_word_at(patches[1] + k);
        end[0] = lb_even_bytes(first), end[1] = lb_even_bytes(second);
        end[2] = lb_odd_bytes(first), end[3] = lb_odd_bytes(second);
    }
    for (uint32_t row = 0; row < count; row += 2) {
        const uint32_t other = lb_min(row + 1, count - 1);
        const int8_t *v = rows->values + row * bytes, *w = rows->values + other * bytes;
        const lb_pair *x = (const lb_pair *)(void *)room;
        uint32_t a0 = rows->bias[row], a1 = a0, b0 = rows->bias[other], b1 = b0;
        do {
            uint32_t first, second, x0, x1, pair;
            __asm__ volatile("ldr %[first], [%[v]], #4\n"
                             "ldr %[second], [%[w]], #4\n"
                             "ldrd %[x0], %[x1], [%[x]], #8\n"
                             "sxtb16 %[pair], %[first]\n"
                             "smlad %[a0], %[x0], %[pair], %[a0]\n"
                             "smlad %[a1], %[x1], %[pair], %[a1]\n"
                             "sxtb16 %[pair], %[second]\n"
                             "smlad %[b0], %[x0], %[pair], %[b0]\n"
                             "smlad %[b1], %[x1], %[pair], %[b1]\n"
                             "ldrd %[x0], %[x1], [%[x]], #8\n"
                             : [a0] "+r"(a0), [a1] "+r"(a1), [b0] "+r"(b0), [b1] "+r"(b1),
                               [v] "+r"(v), [w] "+r"(w), [x] "+r"(x), [first] "=&r"(first),
                               [second] "=&r"(second), [x0] "=&r"(x0), [x1] "=&r"(x1),
                               [pair] "=&r"(pair)
                             :
                             : "memory");
            first = lb_odd_bytes(first), second = lb_odd_bytes(second);
            LB_SMLAD(a0, x0, first); LB_SMLAD(a1, x1, first);
            LB_SMLAD(b0, x0, second); LB_SMLAD(b1, x1, second);
        } while (x != end);
        sums[row] = a0, sums[other] = b0, sums[count + row] = a1, sums[count + other] = b1;
    }
}

/* `tile` is 1, 2, 4 or 8. One load brings a weight's inputs at two positions. */
LB_INLINE void lb_sparse_tile(const lb_sparse_rows *rows, const lb_staged *staged, const int tile,
                              uint32_t *sums) {
    const uint16_t *index = rows->index;
    const int8_t *values = rows->values;
    for (uint32_t row = 0; row < rows->count; row++) {
        const uint32_t count = rows->count;
        const int8_t *const end = values + rows->steps[row];
        uint32_t a = rows->bias[row], b = a, c = a, d = a, e = a, f = a, g = a, h = a;
        uint32_t *to = sums + row;
        while (values != end) {
            const lb_staged *x = staged + *index++;
            const int32_t weight = *values++;
            uint32_t pair;
            LB_AS_WRITTEN(index); LB_AS_WRITTEN(values);
            pair = tile == 1 ? (uint32_t)*x : lb_word_at(x);
            LB_SMLA(bb, a, pair, weight);
            if (tile == 1) continue;
            LB_SMLA(tb, b, pair, weight);
            if (tile == 2) continue;
            pair = lb_word_at(x + 2);
            LB_SMLA(bb, c, pair, weight); LB_SMLA(tb, d, pair, weight);
            if (tile == 4) continue;
            pair = lb_word_at(x + 4);
            LB_SMLA(bb, e, pair, weight); LB_SMLA(tb, f, pair, weight);
            pair = lb_word_at(x + 6);
            LB_SMLA(bb, g, pair, weight); LB_SMLA(tb, h, pair, weight);
        }
        *to = a;
        if (tile >= 2) *(to += count) = b;
        if (tile >= 4) *(to += count) = c, *(to += count) = d;
        if (tile == 8) *(to += count) = e, *(to += count) = f, *(to += count) = g, to[count] = h;
    }
}

LB_APART uint32_t lb_sparse_rows_by(const lb_sparse_rows *rows, const lb_staged *staged,
                                    uint32_t most, uint32_t *sums) {
    const uint32_t tile = most >= 8 ? 8 : most >= 4 ? 4 : most >= 2 ? 2 : 1;
    if (tile == 8) lb_sparse_tile(rows, staged, 8, sums);
    else if (tile == 4) lb_sparse_tile(rows, staged, 4, sums);
    else if (tile == 2) lb_sparse_tile(rows, staged, 2, sums);
    else lb_sparse_tile(rows, staged, 1, sums);
    return tile;
}

/* An odd count is rounded up. */
LB_INLINE void lb_fill_stage(lb_staged *stage, int32_t value, uint32_t count) {
    const uint32_t pair = (uint16_t)value * 0x00010001u;
    lb_pair *to = (lb_pair *)(void *)stage;
    uint32_t left = (count + 1) / 2;
    for (; left >= 4; left -= 4, to += 4) {
        to[0] = to[1] = to[2] = to[3] = pair;
        LB_AS_WRITTEN(to);
    }
    for (; left; left--) *to++ = pair;
}

LB_INLINE void lb_stage_column(const int8_t *from, uint32_t count, lb_staged *to, uint32_t apart) {
    const int8_t *const end = from + (count & ~1u);
    for (; from != end; from += 2, to += 2 * apart) to[0] = from[0], to[apart] = from[1];
    if (count % 2) *to = *from;
}

LB_APART void lb_put_sums(const lb_job *job, uint32_t t, uint32_t count, const uint32_t *sums) {
    const lb_int_layer *l = job->l;
    const int32_t *const scales = LB_AT(int32_t, job->file, l->scales), zero = l->out_zero;
    const uint32_t channels = l->out_channels;
    int8_t *to = job->output + t * channels;
    if (!lb_saturates(l) || l->shift) {
        lb_put_sums_singly(job, t, count, sums);
        return;
    }
    for (; count; count--) {
        const int32_t *scale = scales;
        for (const int32_t *end = scale + (channels & ~1u); scale != end;) {
            const int32_t a = lb_scaled_plus(sums[0], scale[0], zero);
            const int32_t b = lb_scaled_plus(sums[1], scale[1], zero);
            to[0] = lb_saturated(a), to[1] = lb_saturated(b);
            sums += 2, scale += 2, to += 2;
            LB_AS_WRITTEN(sums); LB_AS_WRITTEN(scale); LB_AS_WRITTEN(to);
        }
        if (channels % 2) *to++ = lb_saturated(lb_scaled_plus(*sums++, *scale, zero));
    }
}
