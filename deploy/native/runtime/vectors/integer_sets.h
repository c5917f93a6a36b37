/* Includes LB_BODY once for each instruction set of this architecture, after that set's operations
 * on integers, and with these defined beside LB_ISA and LB_TARGET:
 *     LB_FEATURES                       what it uses, as bits of lb_cpu_has
 *     LB_DENSE_TILE, LB_DENSE_VECTORS   the positions and the vectors of channels whose sums the
 *                                       dense kernel keeps in registers
 *     LB_SPARSE_TILE                    the positions of the sparse kernel, of one vector each */

#ifdef LB_X86
#define LB_ISA avx2
#define LB_TARGET LB_FOR("avx2")
#define LB_FEATURES 0
#include "integer_avx2.h"
#include "integer_body.h"

#define LB_ISA avx_vnni
#define LB_TARGET LB_FOR("avx2")
#define LB_FEATURES LB_HAS_AVX_VNNI
#include "integer_avx2.h"
#include "integer_body.h"

#define LB_ISA avx512
#define LB_TARGET LB_FOR("avx2,avx512f,avx512bw,avx512vl,avx512vnni")
#define LB_FEATURES 0
#include "integer_avx512.h"
#include "integer_body.h"

#define LB_ISA vbmi
#define LB_TARGET LB_FOR("avx2,avx512f,avx512bw,avx512vl,avx512vnni,avx512vbmi")
#define LB_FEATURES LB_HAS_VBMI
#include "integer_avx512.h"
#include "integer_body.h"
#endif

#ifdef LB_ARM
#define LB_ISA neon
#define LB_TARGET
#define LB_FEATURES 0
#include "integer_neon.h"
#include "integer_body.h"
#endif

#if defined(LB_ARM) && defined(__aarch64__)
#define LB_ISA neon_dot
#define LB_TARGET
#define LB_FEATURES LB_HAS_DOT
#include "integer_neon.h"
#include "integer_body.h"
#endif
