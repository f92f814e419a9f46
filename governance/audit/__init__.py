"""The audit log: a signed hash chain that an outsider can check."""
