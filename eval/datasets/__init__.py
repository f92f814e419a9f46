"""Conversations that are kept as tests, with what is expected of the answer."""
