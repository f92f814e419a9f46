"""What happened in a run, how good it was, and whose fault."""
