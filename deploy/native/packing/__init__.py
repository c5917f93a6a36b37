"""Placing tensors in the scratch, and writing weights.bin."""
