/* The content of weights.bin, which weights.c and a Cortex-M's libmodel.a each hold in flash:
 *     leanbeat_init(&state, leanbeat_weights, sizeof leanbeat_weights); */
#ifndef LEANBEAT_WEIGHTS_H
#define LEANBEAT_WEIGHTS_H

#include "model.h"

#ifdef __cplusplus
extern "C" {
#endif

extern const unsigned char leanbeat_weights[LEANBEAT_WEIGHTS_BYTES];

#ifdef __cplusplus
}
#endif

#endif
