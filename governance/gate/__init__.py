"""The checkpoint that every step passes, whichever door it came through."""
