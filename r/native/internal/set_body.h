/* LB_BODY for one instruction set, whose settings are then forgotten. A part of sets.h. */

#include LB_BODY

#undef LB_ISA
#undef LB_TARGET
#undef LB_OWN_KERNELS
#undef LB_WIDTH
#undef LB_SUMS
#undef LB_LINE
#undef LB_QUAD_LINE
