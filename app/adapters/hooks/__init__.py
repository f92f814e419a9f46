"""Governs coding agents through their own hooks."""
