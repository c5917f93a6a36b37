/* LB_BODY for one instruction set, whose settings are then forgotten. A part of integer_sets.h. */

#include LB_BODY

#undef LB_ISA
#undef LB_TARGET
#undef LB_FEATURES
#undef LB_SATURATES
#undef LB_LANES
#undef LB_DENSE_TILE
#undef LB_DENSE_VECTORS
#undef LB_SPARSE_TILE
