"""The timings on this CPU, against the peers."""
