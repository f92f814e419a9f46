"""Judges answers against the constitution, and keeps the results."""
