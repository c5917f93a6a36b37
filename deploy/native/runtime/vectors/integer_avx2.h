/* The operations on integers for AVX2, and with AVX-VNNI if LB_FEATURES has it. */

#include "integers.h"

#include "integer_x86.h"

#define LB_LANES 8u
#define LB_DENSE_TILE 4u
#define LB_DENSE_VECTORS 2u
#define LB_SPARSE_TILE 8u

typedef __m256i lbi_ints, lbi_sums;

LB_KERNEL lbi_ints lbi_all(int32_t x) { return _mm256_set1_epi32(x); }
LB_KERNEL lbi_ints lbi_load(const void *x) { return _mm256_loadu_si256(x); }
LB_KERNEL void lbi_store(void *to, lbi_ints x) { _mm256_storeu_si256(to, x); }
LB_KERNEL lbi_ints lbi_shorts(const void *x) { return _mm256_cvtepi16_epi32(_mm_loadu_si128(x)); }
LB_KERNEL lbi_ints lbi_bytes(const void *x) { return _mm256_cvtepi8_epi32(_mm_loadl_epi64(x)); }
LB_KERNEL lbi_ints lbi_add(lbi_ints a, lbi_ints b) { return _mm256_add_epi32(a, b); }
LB_KERNEL lbi_ints lbi_and(lbi_ints a, lbi_ints b) { return _mm256_and_si256(a, b); }
LB_KERNEL lbi_ints lbi_mul(lbi_ints a, lbi_ints b) { return _mm256_mullo_epi32(a, b); }
LB_KERNEL lbi_ints lbi_left(lbi_ints x, lbi_ints by) { return _mm256_sllv_epi32(x, by); }
LB_KERNEL lbi_ints lbi_right(lbi_ints x, lbi_ints by) { return _mm256_srav_epi32(x, by); }
LB_KERNEL lbi_ints lbi_max(lbi_ints a, lbi_ints b) { return _mm256_max_epi32(a, b); }
LB_KERNEL lbi_ints lbi_min(lbi_ints a, lbi_ints b) { return _mm256_min_epi32(a, b); }

LB_KERNEL void lbi_put_bytes(void *to, size_t count, lbi_ints x) {
    const __m128i shorts =
        _mm_packs_epi32(_mm256_castsi256_si128(x), _mm256_extracti128_si256(x, 1));
    const __m128i bytes = _mm_packs_epi16(shorts, shorts);
    if (__builtin_expect(count >= LB_LANES, 1)) _mm_storel_epi64(to, bytes);
    else lb_put_low_bytes(to, count, (uint64_t)_mm_cvtsi128_si64(bytes));
}

/* Four vectors as clamped bytes, with their 128-bit lanes interleaved. */
LB_KERNEL lbi_ints LB_NAME(lb_packed)(const lbi_ints *y, int8_t low, int8_t high) {
    const lbi_ints x =
        _mm256_packs_epi16(_mm256_packs_epi32(y[0], y[1]), _mm256_packs_epi32(y[2], y[3]));
    return _mm256_min_epi8(_mm256_max_epi8(x, _mm256_set1_epi8(low)), _mm256_set1_epi8(high));
}

LB_KERNEL void lbi_put_four(int8_t *to, const lbi_ints *y, int8_t low, int8_t high) {
    const lbi_ints packed = LB_NAME(lb_packed)(y, low, high);
    lbi_store(to, _mm256_permutevar8x32_epi32(packed, _mm256_set_epi32(7, 3, 6, 2, 5, 1, 4, 0)));
}

LB_KERNEL lbi_ints lbi_scaled(lbi_ints x, lbi_ints scale, lbi_ints plus) {
    const __m256i half = _mm256_blend_epi32(lbi_all(INT32_MIN), plus, 0xAA);
    const __m256i even = _mm256_add_epi64(_mm256_mul_epi32(x, scale), half);
    const __m256i odd = _mm256_mul_epi32(_mm256_srli_epi64(x, 32), _mm256_srli_epi64(scale, 32));
    return _mm256_blend_epi32(_mm256_srli_epi64(even, 32), _mm256_add_epi64(odd, half), 0xAA);
}

LB_KERNEL lbi_ints lbi_quantised(const float *x, float per_unit, float offset, float low,
                                 float high) {
    __m256 y = _mm256_mul_ps(_mm256_loadu_ps(x), _mm256_set1_ps(per_unit));
    y = _mm256_max_ps(_mm256_add_ps(y, _mm256_set1_ps(offset)), _mm256_set1_ps(low));
    return lbi_add(_mm256_cvttps_epi32(_mm256_min_ps(y, _mm256_set1_ps(high))), lbi_all(-128));
}

LB_KERNEL void lbi_stage(uint8_t *to, const int8_t *x) {
    lbi_store(to, _mm256_xor_si256(lbi_load(x), _mm256_set1_epi8(-128)));
}

LB_KERNEL void lbi_stage_all(uint8_t *to, int8_t x) {
    lbi_store(to, _mm256_set1_epi8((char)(x ^ -128)));
}

#if LB_FEATURES & LB_HAS_AVX_VNNI

typedef __m256i lbi_quads;

LB_KERNEL lbi_quads LB_NAME(lb_quads_of)(__m256i bytes) { return bytes; }
LB_KERNEL lbi_quads lbi_weights(const int8_t *w) { return lbi_load(w); }

LB_KERNEL lbi_sums lbi_dot(lbi_sums sums, lbi_quads x, lbi_quads w) {
    LB_VEX_DPBUSD(sums, x, w);
    return sums;
}

#else

/* As 16-bit numbers, because AVX2's multiply-add of bytes saturates. */
typedef struct {
    __m256i even, odd;
} lbi_quads;

LB_KERNEL lbi_quads LB_NAME(lb_quads_of)(__m256i bytes) {
    return (lbi_quads){_mm256_and_si256(bytes, _mm256_set1_epi16(255)),
                       _mm256_srli_epi16(bytes, 8)};
}

LB_KERNEL lbi_quads lbi_weights(const int8_t *w) {
    return (lbi_quads){_mm256_srai_epi16(lbi_load(w - 1), 8), _mm256_srai_epi16(lbi_load(w), 8)};
}

LB_KERNEL lbi_sums lbi_dot(lbi_sums sums, lbi_quads x, lbi_quads w) {
    const __m256i even = _mm256_madd_epi16(x.even, w.even);
    LB_ACCUMULATE(sums, lbi_add(even, _mm256_madd_epi16(x.odd, w.odd)));
    return sums;
}

#define LB_SATURATES 1

LB_KERNEL uint32_t lbi_large_quads(const uint8_t *x) {
    const __m256i pairs = _mm256_maddubs_epi16(lbi_load(x), _mm256_set1_epi8(1));
    const __m256i large = _mm256_cmpgt_epi16(pairs, _mm256_set1_epi16(256));
    const __m256i either = _mm256_or_si256(large, _mm256_slli_epi32(large, 16));
    return (uint32_t)_mm256_movemask_ps(_mm256_castsi256_ps(either));
}

#endif

LB_KERNEL lbi_quads lbi_input(const uint8_t *x) {
    return LB_NAME(lb_quads_of)(lbi_all(lb_quad(x)));
}

LB_KERNEL lbi_sums lbi_no_sums(void) { return _mm256_setzero_si256(); }
LB_KERNEL lbi_sums lbi_owed(lbi_sums owed, lbi_quads w) { return (void)w, owed; }
LB_KERNEL lbi_ints lbi_total(lbi_sums sums, lbi_sums owed) { return (void)owed, sums; }

/* A shuffle reaches 16 bytes, and gives 0 for a place whose top bit is set. */
typedef struct {
    __m256i quarter[4];
} lbi_places;

LB_KERNEL lbi_places lbi_load_places(const int8_t *places) {
    lbi_places in;
    LB_UNROLL for (int i = 0; i < 4; i++) {
        const __m256i at = _mm256_xor_si256(lbi_load(places), _mm256_set1_epi8((char)(16 * i)));
        in.quarter[i] = _mm256_add_epi8(at, _mm256_set1_epi8(0x70));
    }
    return in;
}

LB_KERNEL lbi_quads lbi_pick(const uint8_t *window, lbi_places places) {
    __m256i x = _mm256_setzero_si256();
    LB_UNROLL for (int i = 0; i < 4; i++) {
        const __m128i quarter = _mm_loadu_si128((const void *)(window + 16 * i));
        const __m256i twice = _mm256_broadcastsi128_si256(quarter);
        x = _mm256_or_si256(x, _mm256_shuffle_epi8(twice, places.quarter[i]));
    }
    return LB_NAME(lb_quads_of)(x);
}

typedef __m256i lbi_safe;

LB_KERNEL lbi_safe lbi_safe_weights(const int8_t *w) { return lbi_all(lb_quad(w)); }
LB_KERNEL lbi_sums lbi_safe_owed(lbi_sums owed, lbi_safe w) { return (void)w, owed; }

LB_KERNEL lbi_safe lbi_safe_load(const int8_t *w) {
    lbi_safe loaded = lbi_load(w);
    LB_IN_REGISTER(loaded);
    return loaded;
}

LB_KERNEL lbi_safe lbi_nibbles(uint32_t high, lbi_safe x) {
    return _mm256_and_si256(high ? _mm256_srli_epi16(x, 4) : x, _mm256_set1_epi8(15));
}

LB_KERNEL lbi_safe lbi_pick_narrow(const uint8_t *window, lbi_safe places) {
    return _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(lbi_load_sixteen(window)), places);
}

LB_KERNEL void lbi_mirror(uint8_t *to, const uint8_t *x) {
    lbi_store(to, _mm256_xor_si256(lbi_load(x), lbi_all(-1)));
}

LB_KERNEL lbi_sums lbi_safe_dot(lbi_sums sums, lbi_safe x, lbi_safe w) {
#if LB_FEATURES & LB_HAS_AVX_VNNI
    return lbi_dot(sums, x, w);
#else
    LB_ACCUMULATE(sums, _mm256_madd_epi16(_mm256_maddubs_epi16(x, w), _mm256_set1_epi16(1)));
    return sums;
#endif
}

/* 8, 16 or 32 bytes, repeated to fill a vector. */
LB_KERNEL __m256i LB_NAME(lb_repeated)(uint32_t vectors, const uint8_t *x) {
    long long eight;
    if (vectors == 4) return lbi_load(x);
    if (vectors == 2) return _mm256_broadcastsi128_si256(lbi_load_sixteen(x));
    memcpy(&eight, x, sizeof eight);
    return _mm256_set1_epi64x(eight);
}

LB_KERNEL void lbi_interleave(uint32_t vectors, const uint8_t *const *x, lbi_safe *quads) {
    __m256i line[4], pairs[2];
    LB_UNROLL for (int i = 0; i < 4; i++) {
        line[i] = LB_NAME(lb_repeated)(vectors, x[i]);
        LB_IN_REGISTER(line[i]);
    }
    if (vectors == 4) {
        LB_UNZIPPED(_mm256, __m256i, line, quads);
        return;
    }
    LB_UNROLL for (int i = 0; i < 2; i++) {
        const __m256i a = line[2 * i], b = line[2 * i + 1], low = _mm256_unpacklo_epi8(a, b);
        pairs[i] = vectors == 1 ? low : _mm256_blend_epi32(low, _mm256_unpackhi_epi8(a, b), 0xF0);
    }
    quads[0] = _mm256_unpacklo_epi16(pairs[0], pairs[1]);
    quads[1] = _mm256_unpackhi_epi16(pairs[0], pairs[1]);
    if (vectors == 1) quads[0] = _mm256_blend_epi32(quads[0], quads[1], 0xF0);
}

LB_KERNEL void lbi_put_line(uint32_t vectors, int8_t *to, const lbi_ints *y, int8_t low,
                            int8_t high) {
    if (vectors == 4) {
        lbi_store(to, LB_NAME(lb_packed)(y, low, high));
    } else {
        const __m256i both = _mm256_packs_epi32(y[0], y[vectors - 1]);
        const __m128i x =
            _mm_packs_epi16(_mm256_castsi256_si128(both), _mm256_extracti128_si256(both, 1));
        const __m128i in_order = vectors == 1 ? _mm_shuffle_epi32(x, 0x08) : x;
        lbi_store_sixteen(to, LB_NAME(lb_between_bytes)(in_order, low, high));
    }
}
