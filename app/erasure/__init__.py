"""Erases the stored texts of a run or of an end user."""
