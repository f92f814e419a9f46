"""The flow checks: a core that decides from labels and provenance, and an intent layer that answers its questions."""
