"""Backs an installation up while it runs, restores it, and rotates its secret."""
