"""Writing results so that nothing of the user's is lost, and no run is left half there."""
