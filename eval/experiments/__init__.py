"""Experiments: runs of a dataset through the gate, and their results."""
