"""Runs other products for comparison, each in an environment of its own."""
