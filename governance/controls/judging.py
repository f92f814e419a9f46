"""What a low-trust agent writes is judged before it is delivered."""

from collections.abc import Awaitable, Callable

from genie_mesh.core.errors import Denied
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import Step, Verdict

JudgeFirst = Callable[[Step, RunState, TraceContext], Awaitable[Verdict | None]]


class Withheld(Denied):
    """The judge did not pass the step. The agent's fallback may answer instead."""


def withheld(step: Step, why: str, *, blameless: bool) -> Verdict:
    reason = f"Agent {step.agent} has low trust, and its {step.kind} was not delivered: {why}"
    return Verdict("deny", "trust.review", reason, error=Withheld, blameless=blameless)
