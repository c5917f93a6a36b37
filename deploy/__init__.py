"""Checkpoint to ONNX, ONNX to a native bundle or a TensorRT kit, and a runner for each artefact."""
