"""The compiler from ONNX to a C bundle: lower, fuse, plan, pack, write."""
