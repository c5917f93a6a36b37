"""Building, checking, running and timing a TensorRT plan.

Every kit has a copy of this package, so it imports nothing else of leanbeat's. It needs NumPy,
TensorRT (8.5 or later, or for RTX), and CUDA's Python bindings to run a plan. It keeps to Python
3.8, which JetPack 5 has.
"""
