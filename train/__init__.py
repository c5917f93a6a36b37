"""The architectures, their recipes, one fit loop and the checkpoint."""
