"""The checks in force, as one value that can be swapped whole."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

from genie_mesh.core.errors import GenieError
from genie_mesh.governance.constitution import Constitution
from genie_mesh.governance.content.scanner import Scanner
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Check, Step, Verdict

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Policy:
    hash: str
    """Names these settings in every audit entry that they decide."""
    constitution: Constitution
    bounds: Sequence[Check]
    """Run before the content is read."""
    scanner: Scanner
    checks: Sequence[Check]

    def examine(self, step: Step, run: RunState) -> Verdict | None:
        """The first denial, else the first hold. A check that raises denies."""
        try:
            return self._examine(step, run)
        except GenieError as error:
            return Verdict("deny", error.rule or "limits.size", error.detail, error=type(error))
        except Exception as error:
            log.exception("a check failed, so the step is denied")
            return Verdict("deny", "gate.error", f"A check failed with {type(error).__name__}.")

    def _examine(self, step: Step, run: RunState) -> Verdict | None:
        for check in self.bounds:
            if verdict := check(step, run):
                return verdict
        step.scanned = self.scanner.scan(step.content, run.id)
        held = None
        for check in self.checks:
            if verdict := check(step, run):
                if verdict.action == "deny":
                    return verdict
                held = held or verdict
        return held
