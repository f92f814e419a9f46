"""Agents whose Python handlers run in other processes, reached over NATS."""
