"""The side of the hook adapter that runs on the engineer's machine."""
