"""ONNX operators as the builder's operations. To add one, add a row to a module's `OPERATORS`."""

from leanbeat.deploy.native.operators import (
    convolution,
    elementwise,
    normalising,
    pooling,
    products,
    recurrent,
    resize,
    shaping,
)

_MODULES = (convolution, elementwise, normalising, pooling, products, recurrent, resize, shaping)
OPERATORS = {name: lowering for module in _MODULES for name, lowering in module.OPERATORS.items()}
