"""Raw samples in, labelled beats out, and what they add up to."""
