/* Every set of kernels of this architecture, and the table that they are chosen from.
 * Define LB_PORTABLE_ONLY to leave out all but plain C. */

#include "cpu.h"
#include "file/sizes.h"
#include "float/geometry.h"
#include "micro/micro.h"

LB_INLINE void lb_each_beat(const lb_job *job, void (*run)(const lb_job *)) {
    lb_job one = *job;
    one.beats = 1;
    for (size_t beat = 0; beat < job->beats; beat++) {
        one.input = job->input + beat * job->in_apart;
        one.residual = job->residual + beat * job->apart;
        one.output = job->output + beat * job->apart;
        one.stage = (char *)job->stage + beat * job->apart;
        run(&one);
    }
}

static void lb_integer_layer_portable(const lb_job *job) {
    if (LB_IS(job->l, LB_INT_LINES)) lb_each_beat(job, lb_plain_lines);
    else if (job->beats == 1) lb_micro_layer(job);
    else lb_each_beat(job, lb_micro_layer);
}

#define LB_BODY "../float/layers.h"
#include "vectors/float_sets.h"
#undef LB_BODY

#define LB_BODY "../integer/layers.h"
#include "vectors/integer_sets.h"
#undef LB_BODY

typedef struct {
    const char *name;
    unsigned needs; /* of lb_cpu_has */
    void (*floats)(const lb_model *, const lb_layer *, float *scratch);
    void (*integers)(const lb_job *);
} lb_set;

/* From the slowest to the quickest. */
static const lb_set lb_sets[] = {
    {LB_MICRO_NAME, 0, lb_float_layer_portable, lb_integer_layer_portable},
#if defined(LB_X86)
    {"avx2", LB_HAS_AVX2, lb_float_layer_avx2, lb_integer_layer_avx2},
    {"avx-vnni", LB_HAS_AVX_VNNI, lb_float_layer_avx2, lb_integer_layer_avx_vnni},
    {"avx512", LB_HAS_AVX512, lb_float_layer_avx512, lb_integer_layer_avx512},
    {"avx512-vbmi", LB_HAS_VBMI, lb_float_layer_avx512, lb_integer_layer_vbmi},
#elif defined(LB_ARM) && defined(__aarch64__)
    {"neon", 0, lb_float_layer_neon, lb_integer_layer_neon},
    {"neon-dot", LB_HAS_DOT, lb_float_layer_neon, lb_integer_layer_neon_dot},
#elif defined(LB_ARM)
    {"neon", 0, lb_float_layer_portable, lb_integer_layer_neon},
#endif
};

#define LB_LAST_SET ((int)(sizeof lb_sets / sizeof *lb_sets) - 1)

/* The best set that the CPU has, up to number `kernels`. */
LB_INLINE const lb_set *lb_set_for(int kernels) {
    int number = kernels < 0 ? 0 : kernels > LB_LAST_SET ? LB_LAST_SET : kernels;
    while (number && lb_sets[number].needs & ~lb_cpu_has()) number--;
    return lb_sets + number;
}

LB_API int lb_best_kernels(void) { return (int)(lb_set_for(LB_LAST_SET) - lb_sets); }

LB_API const char *lb_kernels_name(int kernels) { return lb_set_for(kernels)->name; }
