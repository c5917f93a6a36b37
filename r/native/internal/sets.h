/* Includes LB_BODY once for each instruction set of this architecture, after that set's vector
 * operations, and with these defined:
 *     LB_ISA, LB_TARGET       its name, and the attribute that lets the compiler use it
 *     LB_OWN_KERNELS          its header in the manner of kernels_portable.h
 *     LB_SUMS                 vectors of sums that a kernel along channels keeps in registers
 *     LB_LINE, LB_QUAD_LINE   vectors of each row that the kernels along time keep: 2 or 3
 *     LB_PLAIN                whether it is plain C, which is kept small for microcontrollers
 * Define LB_PORTABLE_ONLY to leave out all but plain C. */

#define LB_PLAIN 1
#define LB_ISA portable
#define LB_TARGET
#define LB_OWN_KERNELS "kernels_portable.h"
#define LB_SUMS 8u
#define LB_LINE 2u
#define LB_QUAD_LINE 2u
#include "vectors_portable.h"
#include "set_body.h"
#undef LB_PLAIN
#define LB_PLAIN 0

#ifdef LB_X86
#define LB_ISA avx2
#define LB_TARGET LB_FOR("avx2,fma")
#define LB_OWN_KERNELS "kernels_avx2.h"
#define LB_WIDTH 8u
#define LB_SUMS 8u
#define LB_LINE 3u
#define LB_QUAD_LINE 2u
#include "vectors_x86.h"
#include "set_body.h"

#define LB_ISA avx512
#define LB_TARGET LB_FOR("avx2,fma,avx512f,avx512bw,avx512vl,avx512vnni")
#define LB_OWN_KERNELS "kernels_avx512.h"
#define LB_WIDTH 16u
#define LB_SUMS 8u
#define LB_LINE 3u
#define LB_QUAD_LINE 3u
#include "vectors_x86.h"
#include "set_body.h"
#endif

#ifdef LB_ARM
#define LB_DOT 0
#define LB_ISA neon
#include "vectors_neon.h"
#include "set_body.h"

#undef LB_DOT
#define LB_DOT 1
#define LB_ISA neon_dot
#include "vectors_neon.h"
#include "set_body.h"
#endif
