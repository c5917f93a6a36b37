"""A model in, a smaller one out: trimming, pruning, distilling and quantising."""
