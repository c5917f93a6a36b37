"""The search behind `leanbeat shrink`."""
