/* LB_INT_DENSE where the quick product of bytes saturates at 16 bits, as AVX2's does. A part of
 * convolution.h.
 *
 * That product is exact for any weights while two neighbouring inputs sum to 256 at most, and after
 * a ReLU nearly all do. So a run is summed with it, and the steps that met larger ones are mended. */

#ifndef LB_MOST_MENDED
#define LB_MOST_MENDED 128u
#define LB_MENDED_ONE_IN 12u /* steps: with more, the exact product is the quicker */

typedef struct {
    uint32_t count, positions[LB_MOST_MENDED], steps[LB_MOST_MENDED];
} lb_large_inputs;
#endif

#ifndef LB_SATURATES
#define LB_SATURATES 0
LB_KERNEL uint32_t lbi_large_quads(const uint8_t *x) { return (void)x, 0; }
#endif

/* 0 if they are too many. */
LB_KERNEL int LB_NAME(lb_find_large)(uint32_t steps, const lb_run_of_positions *run,
                                     lb_large_inputs *large) {
    const uint64_t worth = (uint64_t)steps * run->count / LB_MENDED_ONE_IN;
    const uint32_t most = worth < LB_MOST_MENDED ? (uint32_t)worth : LB_MOST_MENDED;
    large->count = 0;
    for (uint32_t t = 0; t < run->count; t++)
        LB_SCALAR for (uint32_t first = 0; first < steps; first += LB_LANES) {
            uint32_t bits = lbi_large_quads(run->columns[t] + 4 * first);
            for (; bits; bits &= bits - 1) {
                const uint32_t step = first + (uint32_t)__builtin_ctz(bits);
                if (step >= steps) break;
                if (large->count == most) return 0;
                large->positions[large->count] = t, large->steps[large->count++] = step;
            }
        }
    return 1;
}

/* Of the sums (LB_DENSE_VECTORS, run->room) of the rows whose weights start at `w`. */
LB_KERNEL void LB_NAME(lb_mend)(const lb_large_inputs *large, const int8_t *w,
                                const lb_run_of_positions *run, lbi_ints *sums) {
    const lbi_sums none = lbi_no_sums();
    for (size_t i = 0; i < large->count; i++) {
        const size_t t = large->positions[i], step = large->steps[i];
        const uint8_t *x = run->columns[t] + 4 * step;
        LB_UNROLL for (size_t v = 0; v < LB_DENSE_VECTORS; v++) {
            const int8_t *own = w + step * LB_STEP + v * 4 * LB_LANES;
            const lbi_safe input = lbi_safe_weights((const int8_t *)x);
            const lbi_ints quick = lbi_total(lbi_safe_dot(none, input, lbi_safe_load(own)), none);
            const lbi_ints exact = lbi_total(lbi_dot(none, lbi_input(x), lbi_weights(own)), none);
            lbi_ints *sum = sums + v * run->room + t;
            *sum = lbi_add(*sum, lbi_add(exact, lbi_mul(quick, lbi_all(-1))));
        }
    }
}
