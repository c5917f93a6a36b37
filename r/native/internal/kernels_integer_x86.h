/* The int8 kernel for x86. Included once for each instruction set, after its lb_dot. */

/* index, values (steps, height, 4) x stage of bytes -> sums (height, tile), for tile >= 8.
 * Four weights' lines of the stage are interleaved, so that one instruction multiplies and adds
 * all four at each of eight positions. Short tiles put a row in each half of the vector. */
LB_KERNEL void LB_NAME(lb_integer_256)(uint32_t tile, uint32_t steps, const uint16_t *index,
                                       const int8_t *values, const uint8_t *stage, float *sums) {
    const uint32_t height = lb_height(LB_INTEGER, tile), across = (tile + 31) / 32;
    const uint32_t quarters = tile == 8 ? 2 : 4; /* of 16 positions */
    __m256i sum[2][4];
    LB_UNROLL for (uint32_t i = 0; i < 8; i++) sum[i / 4][i % 4] = _mm256_setzero_si256();
    for (size_t at = 0; at < (size_t)steps * height * 4; at += height * 4) {
        __m256i weights = _mm256_set1_epi32(lb_quad(values + at));
        uint32_t two[4]; /* of the indices, which saves loads */
        memcpy(two, index + at, height * 8);
        if (height == 2)
            weights =
                _mm256_blend_epi32(weights, _mm256_set1_epi32(lb_quad(values + at + 4)), 0xF0);
        LB_UNROLL for (uint32_t part = 0; part < across; part++) {
            __m256i x[4], *into = sum[part];
            LB_UNROLL for (uint32_t i = 0; i < 4; i++) {
                const void *line = stage + lb_index(two, i) + 32 * part;
                if (height == 1) {
                    x[i] = _mm256_loadu_si256(line);
                } else {
                    const void *second = stage + lb_index(two + 2, i);
                    x[i] = _mm256_castsi128_si256(_mm_loadu_si128(line));
                    x[i] = _mm256_inserti128_si256(x[i], _mm_loadu_si128(second), 1);
                }
                LB_IN_REGISTER(x[i]);
            }
            LB_UNROLL for (uint32_t i = 0; i < quarters; i += 2) {
                const __m256i a =
                    i ? _mm256_unpackhi_epi8(x[0], x[1]) : _mm256_unpacklo_epi8(x[0], x[1]);
                const __m256i b =
                    i ? _mm256_unpackhi_epi8(x[2], x[3]) : _mm256_unpacklo_epi8(x[2], x[3]);
                into[i] = LB_NAME(lb_dot)(into[i], _mm256_unpacklo_epi16(a, b), weights);
                into[i + 1] = LB_NAME(lb_dot)(into[i + 1], _mm256_unpackhi_epi16(a, b), weights);
            }
        }
    }
    LB_UNROLL for (uint32_t part = 0; part < across; part++) {
        LB_UNROLL for (uint32_t i = 0; i < quarters; i += 2) {
            const __m256 a = _mm256_cvtepi32_ps(sum[part][i]);
            const __m256 b = _mm256_cvtepi32_ps(sum[part][i + 1]);
            float *low = sums + 32 * part + 4 * i;
            _mm256_storeu_ps(low, _mm256_permute2f128_ps(a, b, 0x20));
            _mm256_storeu_ps(low + 4 * quarters, _mm256_permute2f128_ps(a, b, 0x31));
        }
    }
}
