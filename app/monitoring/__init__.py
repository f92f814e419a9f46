"""Turns what happens in the server into metrics."""
