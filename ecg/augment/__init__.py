"""More training data, made from the training split alone."""
