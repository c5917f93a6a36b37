"""Recordings in, labelled beats out. Nothing here imports PyTorch."""
