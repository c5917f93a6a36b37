/* The kernels of kernels_portable.h, for AVX-512. They work on 256 bits, as AVX2's do. */

LB_KERNEL __m256i lb_dot_avx512(__m256i sum, __m256i bytes, __m256i weights) {
    LB_DPBUSD(sum, bytes, weights);
    return sum;
}

#include "kernels_integer_x86.h"

#define lb_short_slice_avx512 lb_slice_avx2
#define lb_shuffle_group_avx512 lb_shuffle_group_avx2
