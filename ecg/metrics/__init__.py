"""Scores for labelled windows and for detected beats."""
