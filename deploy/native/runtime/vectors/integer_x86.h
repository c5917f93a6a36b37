/* The operations on 16 bytes, which all the x86 sets share. */

typedef __m128i lbi_sixteen;

LB_KERNEL lbi_sixteen lbi_load_sixteen(const void *x) { return _mm_loadu_si128(x); }
LB_KERNEL void lbi_store_sixteen(void *to, lbi_sixteen x) { _mm_storeu_si128(to, x); }
LB_KERNEL lbi_sixteen lbi_larger(lbi_sixteen a, lbi_sixteen b) { return _mm_max_epi8(a, b); }

LB_KERNEL lbi_sixteen LB_NAME(lb_between_bytes)(lbi_sixteen x, int8_t low, int8_t high) {
    return _mm_min_epi8(lbi_larger(x, _mm_set1_epi8(low)), _mm_set1_epi8(high));
}

LB_KERNEL lbi_sixteen lbi_staged_sixteen(const int8_t *x) {
    return _mm_xor_si128(lbi_load_sixteen(x), _mm_set1_epi8(-128));
}

LB_KERNEL lbi_sixteen lbi_zip(int high, lbi_sixteen a, lbi_sixteen b) {
    return high ? _mm_unpackhi_epi8(a, b) : _mm_unpacklo_epi8(a, b);
}

/* Four whole lines to four vectors of quads, in the order that packing them undoes. */
#ifndef LB_UNZIPPED
#define LB_UNZIPPED(mm, type, line, quads)                             \
    do {                                                               \
        const type low = mm##_unpacklo_epi8(line[0], line[1]);         \
        const type high = mm##_unpackhi_epi8(line[0], line[1]);        \
        const type other_low = mm##_unpacklo_epi8(line[2], line[3]);   \
        const type other_high = mm##_unpackhi_epi8(line[2], line[3]);  \
        quads[0] = mm##_unpacklo_epi16(low, other_low);                \
        quads[1] = mm##_unpackhi_epi16(low, other_low);                \
        quads[2] = mm##_unpacklo_epi16(high, other_high);              \
        quads[3] = mm##_unpackhi_epi16(high, other_high);              \
    } while (0)
#endif
