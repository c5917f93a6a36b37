"""A zoo of the networks that ECG projects have, with real data for each: see docs/zoo.md."""
