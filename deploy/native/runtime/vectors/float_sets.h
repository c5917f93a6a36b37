/* Includes LB_BODY once for each instruction set of this architecture, after that set's operations
 * on floats, and with these defined beside LB_ISA and LB_TARGET:
 *     LB_SHORT_SLICE   its sparse kernel for short tiles, and LB_OWN_KERNELS the header of that
 *     LB_SUMS          vectors of sums that a kernel along channels keeps in registers
 *     LB_LINE          vectors of each row that the kernels along time keep: 2 or 3
 *     LB_PLAIN         whether it is plain C, which is kept small for microcontrollers */

#define LB_PLAIN 1
#define LB_ISA portable
#define LB_TARGET
#define LB_OWN_KERNELS "kernels_portable.h"
#define LB_SHORT_SLICE lb_short_slice_portable
#define LB_WIDTH 4u
#define LB_SUMS 8u
#define LB_LINE 2u
#include "float_portable.h"
#include "float_body.h"
#undef LB_PLAIN
#define LB_PLAIN 0

#ifdef LB_X86
#define LB_ISA avx2
#define LB_TARGET LB_FOR("avx2,fma")
#define LB_OWN_KERNELS "kernels_avx2.h"
#define LB_SHORT_SLICE lb_short_slice_avx2
#define LB_WIDTH 8u
#define LB_SUMS 8u
#define LB_LINE 3u
#include "float_x86.h"
#include "float_body.h"

#define LB_ISA avx512
#define LB_TARGET LB_FOR("avx2,fma,avx512f,avx512bw,avx512vl")
#define LB_SHORT_SLICE lb_slice_avx2
#define LB_WIDTH 16u
#define LB_SUMS 8u
#define LB_LINE 3u
#include "float_x86.h"
#include "float_body.h"
#endif

#if defined(LB_ARM) && defined(__aarch64__)
#define LB_ISA neon
#define LB_TARGET
#define LB_SHORT_SLICE lb_short_slice_portable
#define LB_WIDTH 4u
#define LB_SUMS 16u
#define LB_LINE 3u
#include "float_neon.h"
#include "float_body.h"
#endif
