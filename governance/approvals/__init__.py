"""Held steps, and the people who decide them."""
