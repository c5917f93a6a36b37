"""Converting the weights files of earlier releases, as they are loaded."""
