"""A signal to the windows that a model takes: beats, slices or strips."""
