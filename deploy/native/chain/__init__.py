"""The whole chain in C, from raw samples to events: its files in a bundle, and their check."""
