/* All that a bundle's monitor.py loads, but for the model's own object, which is linked with it. */

#define LB_MODEL_IS_LINKED
#include "internal/monitor/host_source.h"
#include "model_for_python.h"
