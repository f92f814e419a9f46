"""Traces that agents elsewhere export, read as runs."""
