"""Traces, logs and the names they use."""
