"""The parts of `compress.quantize`, and quantisation-aware training."""
