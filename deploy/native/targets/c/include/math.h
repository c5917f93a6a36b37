/* The part of <math.h> that the front end uses. It compiles to one instruction. */
#ifndef LB_MATH_H
#define LB_MATH_H

float sqrtf(float x);

#endif
