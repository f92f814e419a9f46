"""Names the agent that brought the fault into a failed run."""
