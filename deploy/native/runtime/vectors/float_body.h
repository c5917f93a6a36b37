/* LB_BODY for one instruction set, whose settings are then forgotten. A part of float_sets.h. */

#include LB_BODY

#undef LB_ISA
#undef LB_TARGET
#undef LB_OWN_KERNELS
#undef LB_SHORT_SLICE
#undef LB_WIDTH
#undef LB_SUMS
#undef LB_LINE
