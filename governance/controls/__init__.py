"""What keeps agents in check: trust, objectives, kill switches and budgets."""
