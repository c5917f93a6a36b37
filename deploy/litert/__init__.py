"""An ONNX graph as a LiteRT model, so that benchmarks can run LiteRT on the very same weights.

The published converters need TensorFlow, and calibrate int8 anew. This one keeps the graph's own
scales. It writes what XNNPACK runs best: channels last, fixed shapes, and fused activations.
"""
