"""Checkpoint to ONNX, ONNX to a native bundle, and a runner for each artefact."""
