"""The labels of each tool: written by the operator, or drafted from its definition."""
