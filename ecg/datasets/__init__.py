"""Databases and the user's own files, as the labelled windows of a task."""
