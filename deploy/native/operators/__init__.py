"""ONNX operators as the builder's operations. To add one, add a row to a module's `OPERATORS`."""

from leanbeat.deploy.native.operators import elementwise, pooling, recurrent, shaping, weighted

OPERATORS = {
    name: lowering
    for module in (elementwise, pooling, recurrent, shaping, weighted)
    for name, lowering in module.OPERATORS.items()
}
