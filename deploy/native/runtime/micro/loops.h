/* What the inner loops of each instruction set are given. A set's header defines:
 *
 *     LB_MICRO_NAME, LB_PATCHES, lb_staged   its name, the patches that it multiplies at once, and
 *                                            the type of a sparse layer's staged inputs
 *     lb_rows_by_patch(rows, patch, sums)             sums[row] = bias + row . patch
 *     lb_rows_by_patches(rows, patches, room, sums)   likewise sums[LB_PATCHES][rows]
 *     lb_sparse_rows_by(rows, staged, most, sums)     sums[n][rows] of n <= most positions; gives n
 *     lb_fill_stage(stage, value, count), lb_stage_column(from, count, to, apart)
 *     lb_put_sums(job, t, count, sums)                lb_put_sum, for `count` positions from t
 *     lb_micro_add, lb_micro_affine, lb_micro_max_pool, lb_micro_depthwise   as integer/plain.h */

/* No set works on more at once. integer/micro.py sizes the stage by the same three. */
#define LB_MOST_PATCHES 4u
#define LB_PATCH_ROOM 6u
#define LB_MOST_POSITIONS 8u

typedef struct {
    const int8_t *values;
    const uint32_t *bias;
    uint32_t count, bytes; /* rows, and the length of each: a multiple of 4 */
} lb_rows;

typedef struct {
    const uint16_t *steps, *index;
    const int8_t *values;
    const uint32_t *bias;
    uint32_t count;
} lb_sparse_rows;

/* Whether the results are int8 and may take every value, which a ReLU's do too. */
LB_INLINE int lb_saturates(const lb_int_layer *l) {
    return !l->to_float && l->low == -128 && l->high == 127;
}

LB_APART void lb_put_sums_singly(const lb_job *job, uint32_t t, uint32_t count,
                                 const uint32_t *sums) {
    for (; count; count--, t++)
        for (uint32_t c = 0; c < job->l->out_channels; c++) lb_put_sum(job, t, c, *sums++);
}
