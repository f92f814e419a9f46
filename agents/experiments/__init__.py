"""Works through the items of running experiments."""
