"""The names that a user's own check needs. This folder is installed as `genie_mesh.checks`."""

from genie_mesh.governance.checks.custom_api import Run, Step, Verdict

__all__ = ["Run", "Step", "Verdict"]
