/* The operations on integers for AVX-512 with VNNI, and with VBMI if LB_FEATURES has it. */

#include "integers.h"

#include "integer_x86.h"

#define LB_LANES 16u
#define LB_DENSE_TILE 8u
#define LB_DENSE_VECTORS 2u
#define LB_SPARSE_TILE 8u

typedef __m512i lbi_ints, lbi_quads, lbi_sums;

LB_KERNEL lbi_ints lbi_all(int32_t x) { return _mm512_set1_epi32(x); }
LB_KERNEL lbi_ints lbi_load(const void *x) { return _mm512_loadu_si512(x); }
LB_KERNEL void lbi_store(void *to, lbi_ints x) { _mm512_storeu_si512(to, x); }
LB_KERNEL lbi_ints lbi_bytes(const void *x) { return _mm512_cvtepi8_epi32(_mm_loadu_si128(x)); }
LB_KERNEL lbi_ints lbi_add(lbi_ints a, lbi_ints b) { return _mm512_add_epi32(a, b); }
LB_KERNEL lbi_ints lbi_and(lbi_ints a, lbi_ints b) { return _mm512_and_si512(a, b); }
LB_KERNEL lbi_ints lbi_mul(lbi_ints a, lbi_ints b) { return _mm512_mullo_epi32(a, b); }
LB_KERNEL lbi_ints lbi_left(lbi_ints x, lbi_ints by) { return _mm512_sllv_epi32(x, by); }
LB_KERNEL lbi_ints lbi_right(lbi_ints x, lbi_ints by) { return _mm512_srav_epi32(x, by); }
LB_KERNEL lbi_ints lbi_max(lbi_ints a, lbi_ints b) { return _mm512_max_epi32(a, b); }
LB_KERNEL lbi_ints lbi_min(lbi_ints a, lbi_ints b) { return _mm512_min_epi32(a, b); }

LB_KERNEL lbi_ints lbi_shorts(const void *x) {
    return _mm512_cvtepi16_epi32(_mm256_loadu_si256(x));
}

LB_KERNEL void lbi_put_bytes(void *to, size_t count, lbi_ints x) {
    if (__builtin_expect(count >= LB_LANES, 1)) _mm_storeu_si128(to, _mm512_cvtepi32_epi8(x));
    else _mm_mask_storeu_epi8(to, (__mmask16)((1u << count) - 1), _mm512_cvtepi32_epi8(x));
}

/* Four vectors as clamped bytes, with their 128-bit lanes interleaved. */
LB_KERNEL lbi_ints LB_NAME(lb_packed)(const lbi_ints *y, int8_t low, int8_t high) {
    const lbi_ints x =
        _mm512_packs_epi16(_mm512_packs_epi32(y[0], y[1]), _mm512_packs_epi32(y[2], y[3]));
    return _mm512_min_epi8(_mm512_max_epi8(x, _mm512_set1_epi8(low)), _mm512_set1_epi8(high));
}

LB_KERNEL void lbi_put_four(int8_t *to, const lbi_ints *y, int8_t low, int8_t high) {
    const lbi_ints packed = LB_NAME(lb_packed)(y, low, high);
    lbi_store(to, _mm512_permutexvar_epi32(
        _mm512_set_epi32(15, 11, 7, 3, 14, 10, 6, 2, 13, 9, 5, 1, 12, 8, 4, 0), packed));
}

LB_KERNEL lbi_ints lbi_scaled(lbi_ints x, lbi_ints scale, lbi_ints plus) {
    const __m512i half = _mm512_mask_mov_epi32(plus, 0x5555, lbi_all(INT32_MIN));
    const __m512i even = _mm512_add_epi64(_mm512_mul_epi32(x, scale), half);
    const __m512i odd = _mm512_mul_epi32(_mm512_srli_epi64(x, 32), _mm512_srli_epi64(scale, 32));
    return _mm512_mask_shuffle_epi32(_mm512_add_epi64(odd, half), 0x5555, even, _MM_PERM_DDBB);
}

LB_KERNEL lbi_ints lbi_quantised(const float *x, float per_unit, float offset, float low,
                                 float high) {
    __m512 y = _mm512_mul_ps(_mm512_loadu_ps(x), _mm512_set1_ps(per_unit));
    y = _mm512_max_ps(_mm512_add_ps(y, _mm512_set1_ps(offset)), _mm512_set1_ps(low));
    return lbi_add(_mm512_cvttps_epi32(_mm512_min_ps(y, _mm512_set1_ps(high))), lbi_all(-128));
}

LB_KERNEL void lbi_stage(uint8_t *to, const int8_t *x) {
    lbi_store(to, _mm512_xor_si512(lbi_load(x), _mm512_set1_epi8(-128)));
}

LB_KERNEL void lbi_stage_all(uint8_t *to, int8_t x) {
    lbi_store(to, _mm512_set1_epi8((char)(x ^ -128)));
}

LB_KERNEL lbi_quads lbi_input(const uint8_t *x) { return lbi_all(lb_quad(x)); }
LB_KERNEL lbi_quads lbi_weights(const int8_t *w) { return lbi_load(w); }
LB_KERNEL lbi_sums lbi_no_sums(void) { return _mm512_setzero_si512(); }
LB_KERNEL lbi_sums lbi_owed(lbi_sums owed, lbi_quads w) { return (void)w, owed; }
LB_KERNEL lbi_ints lbi_total(lbi_sums sums, lbi_sums owed) { return (void)owed, sums; }

LB_KERNEL lbi_sums lbi_dot(lbi_sums sums, lbi_quads x, lbi_quads w) {
    LB_DPBUSD(sums, x, w);
    return sums;
}

#if LB_FEATURES & LB_HAS_VBMI

typedef __m512i lbi_places;

LB_KERNEL lbi_places lbi_load_places(const int8_t *places) { return lbi_load(places); }

LB_KERNEL lbi_quads lbi_pick(const uint8_t *window, lbi_places places) {
    return _mm512_permutexvar_epi8(places, lbi_load(window));
}

#else

/* Fetch the 16-bit words that hold the even and the odd places' bytes, then pick from each. */
typedef struct {
    __m512i even, odd, within;
} lbi_places;

LB_KERNEL lbi_places lbi_load_places(const int8_t *places) {
    const __m512i at = lbi_load(places);
    const __m512i word = _mm512_set4_epi32(0x0E0E0C0C, 0x0A0A0808, 0x06060404, 0x02020000);
    return (lbi_places){_mm512_srli_epi16(at, 1), _mm512_srli_epi16(at, 9),
                        _mm512_or_si512(word, _mm512_and_si512(at, _mm512_set1_epi8(1)))};
}

LB_KERNEL lbi_quads lbi_pick(const uint8_t *window, lbi_places places) {
    const __m512i x = lbi_load(window);
    const __m512i even = _mm512_permutexvar_epi16(places.even, x);
    const __m512i odd = _mm512_permutexvar_epi16(places.odd, x);
    return _mm512_mask_shuffle_epi8(_mm512_shuffle_epi8(even, places.within), 0xAAAAAAAAAAAAAAAAu,
                                    odd, places.within);
}

#endif

typedef __m512i lbi_safe;

LB_KERNEL lbi_safe lbi_safe_weights(const int8_t *w) { return lbi_all(lb_quad(w)); }
LB_KERNEL lbi_sums lbi_safe_owed(lbi_sums owed, lbi_safe w) { return (void)w, owed; }

LB_KERNEL lbi_safe lbi_safe_load(const int8_t *w) {
    lbi_safe loaded = lbi_load(w);
    LB_IN_REGISTER(loaded);
    return loaded;
}

LB_KERNEL lbi_safe lbi_nibbles(uint32_t high, lbi_safe x) {
    return _mm512_and_si512(high ? _mm512_srli_epi16(x, 4) : x, _mm512_set1_epi8(15));
}

LB_KERNEL lbi_safe lbi_pick_narrow(const uint8_t *window, lbi_safe places) {
    return _mm512_shuffle_epi8(_mm512_broadcast_i32x4(lbi_load_sixteen(window)), places);
}

LB_KERNEL void lbi_mirror(uint8_t *to, const uint8_t *x) {
    lbi_store(to, _mm512_xor_si512(lbi_load(x), lbi_all(-1)));
}

LB_KERNEL lbi_sums lbi_safe_dot(lbi_sums sums, lbi_safe x, lbi_safe w) {
    return lbi_dot(sums, x, w);
}

/* Four lines of 16 bytes -> their quads */
LB_KERNEL lbi_safe LB_NAME(lb_crossed)(__m512i x) {
#if LB_FEATURES & LB_HAS_VBMI
    const __m512i lanes = _mm512_set_epi32(15, 14, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0);
    const __m512i order = lbi_add(lbi_mul(lanes, lbi_all(0x01010101)), lbi_all(0x30201000));
    return _mm512_permutexvar_epi8(order, x);
#else
    const __m512i fours = _mm512_set_epi32(15, 11, 7, 3, 14, 10, 6, 2, 13, 9, 5, 1, 12, 8, 4, 0);
    const __m512i within = _mm512_set4_epi32(0x0F0B0703, 0x0E0A0602, 0x0D090501, 0x0C080400);
    return _mm512_shuffle_epi8(_mm512_permutexvar_epi32(fours, x), within);
#endif
}

LB_KERNEL void lbi_interleave(uint32_t vectors, const uint8_t *const *x, lbi_safe *quads) {
    if (vectors == 1) {
        __m512i all = _mm512_castsi128_si512(lbi_load_sixteen(x[0]));
        LB_UNROLL for (int i = 1; i < 4; i++)
            all =
                _mm512_mask_broadcast_i32x4(all, (__mmask16)(15 << 4 * i), lbi_load_sixteen(x[i]));
        quads[0] = LB_NAME(lb_crossed)(all);
    } else if (vectors == 2) { /* the halves of a vector take the low and the high eight of 16 */
        __m512i line[4], pairs[2];
        LB_UNROLL for (int i = 0; i < 4; i++) {
            line[i] = _mm512_broadcast_i64x4(_mm256_loadu_si256((const void *)x[i]));
            LB_IN_REGISTER(line[i]);
        }
        LB_UNROLL for (int i = 0; i < 2; i++) {
            const __m512i a = line[2 * i], b = line[2 * i + 1];
            pairs[i] = _mm512_mask_unpackhi_epi8(_mm512_unpacklo_epi8(a, b), ~0ull << 32, a, b);
        }
        quads[0] = _mm512_unpacklo_epi16(pairs[0], pairs[1]);
        quads[1] = _mm512_unpackhi_epi16(pairs[0], pairs[1]);
    } else {
        __m512i line[4];
        LB_UNROLL for (int i = 0; i < 4; i++) {
            line[i] = lbi_load(x[i]);
            LB_IN_REGISTER(line[i]);
        }
        LB_UNZIPPED(_mm512, __m512i, line, quads);
    }
}

LB_KERNEL void lbi_put_line(uint32_t vectors, int8_t *to, const lbi_ints *y, int8_t low,
                            int8_t high) {
    if (vectors == 4) {
        lbi_store(to, LB_NAME(lb_packed)(y, low, high));
    } else if (vectors == 2) {
        const __m256i x = _mm512_cvtsepi16_epi8(_mm512_packs_epi32(y[0], y[1]));
        const __m256i raised =
            _mm256_max_epi8(_mm256_permute4x64_epi64(x, 0xD8), _mm256_set1_epi8(low));
        _mm256_storeu_si256((void *)to, _mm256_min_epi8(raised, _mm256_set1_epi8(high)));
    } else {
        lbi_store_sixteen(to, LB_NAME(lb_between_bytes)(_mm512_cvtsepi32_epi8(y[0]), low, high));
    }
}
