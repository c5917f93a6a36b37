/* The part of <math.h> that the engine may use. It compiles to one instruction. */
#ifndef LB_MATH_H
#define LB_MATH_H

float sqrtf(float x);

#endif
