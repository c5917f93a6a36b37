"""A model in, a smaller one out: trimming, pruning and quantising."""
