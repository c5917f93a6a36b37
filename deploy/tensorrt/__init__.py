"""ONNX to a TensorRT kit. `target/` is the part that is copied into every kit."""
