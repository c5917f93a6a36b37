"""Building, checking, running and timing a TensorRT plan.

Every kit has a copy of this package, so it imports nothing else of leanbeat's. It needs Python
3.10, NumPy, TensorRT (10, 11, or for RTX), and cuda-bindings to run a plan.
"""
