"""Holds the two ends of the conformance suite. A new spoke joins it with a class in each file."""
