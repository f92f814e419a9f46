"""Shared words and plumbing."""
