/* The AVX-512 form of the lookup kernel. Included once for each way of fetching bytes. */

LB_KERNEL size_t LB_NAME(lb_look_up_and_add)(uint32_t count, lb_table work) {
    __m512i low[LB_LOOKUP_TILE], high[LB_LOOKUP_TILE], sum[LB_LOOKUP_TILE];
    size_t at = 0;
    LB_UNROLL for (uint32_t t = 0; t < count; t++) {
        low[t] = _mm512_loadu_si512(work.table + t * work.apart);
        high[t] = _mm512_loadu_si512(work.table + t * work.apart + 64);
    }
    for (size_t slice = 0; slice < work.slices; slice++, work.sums += work.of_slice) {
        __m128i left;
        unsigned rows;
        memcpy(&left, work.steps + slice * LB_BLOCK, sizeof left);
        left = _mm_adds_epu8(left, _mm_set1_epi8(127)); /* a row with steps left gets its top bit */
        LB_UNROLL for (uint32_t t = 0; t < count; t++)
            sum[t] = _mm512_loadu_si512(work.sums + 64 * t);
        while ((rows = (unsigned)_mm_movemask_epi8(left))) {
            const __m512i index = lb_spread(rows, work.index + at);
            const __m512i weights = lb_spread(rows, work.values + at);
            LB_UNROLL for (uint32_t t = 0; t < count; t++)
                LB_DPBUSD(sum[t], LB_NAME(lb_fetch)(low[t], index, high[t]), weights);
            at += 4 * (size_t)_mm_popcnt_u32(rows);
            left = _mm_subs_epu8(left, _mm_set1_epi8(1));
        }
        LB_UNROLL for (uint32_t t = 0; t < count; t++)
            _mm512_storeu_si512(work.sums + 64 * t, sum[t]);
    }
    return at;
}

LB_TARGET static size_t LB_NAME(lb_lookup_kernel)(uint32_t count, const lb_table *work) {
    switch (count) {
    case 1: return LB_NAME(lb_look_up_and_add)(1, *work);
    case 2: return LB_NAME(lb_look_up_and_add)(2, *work);
    case 3: return LB_NAME(lb_look_up_and_add)(3, *work);
    case 4: return LB_NAME(lb_look_up_and_add)(4, *work);
    case 5: return LB_NAME(lb_look_up_and_add)(5, *work);
    case 6: return LB_NAME(lb_look_up_and_add)(6, *work);
    case 7: return LB_NAME(lb_look_up_and_add)(7, *work);
    default: return LB_NAME(lb_look_up_and_add)(8, *work);
    }
}

#undef LB_ISA
#undef LB_TARGET
