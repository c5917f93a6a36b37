"""Choosing and laying out the kernels of float convolutions."""
