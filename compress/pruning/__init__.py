"""The parts of `compress.prune`: what may be pruned, in which pattern, and at what harm."""
