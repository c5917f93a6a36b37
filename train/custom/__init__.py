"""A user's own network: its weights read, and its code traced into a checkpoint."""
