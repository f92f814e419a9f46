"""Decide and record: the gate, its checks, the controls and the audit log."""
