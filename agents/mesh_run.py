"""The state of one question while the mesh's agents work on it."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from msgspec import Struct

from genie_mesh.agents.turn_replay import Done
from genie_mesh.core.errors import Abandoned, Denied, GenieError, Held, InvalidInput, OutOfTime, UpstreamFailed
from genie_mesh.core.message import Message
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.controls.kill_switches import SwitchedOff
from genie_mesh.governance.controls.outcomes import AgentOutcome
from genie_mesh.governance.model.provenance import Learned
from genie_mesh.governance.model.run import RunState, RunStatus
from genie_mesh.governance.model.step import Decision
from genie_mesh.governance.session.session import Session

Fault = Literal["agent", "provider", "outside"]


@dataclass(slots=True, kw_only=True)
class Hop:
    """One turn of one agent."""

    run: RunState
    index: int
    agent_id: str
    received: Sequence[Message]
    sent: list[Message]
    trace: TraceContext
    started_at: float
    duration_s: float = 0.0
    decisions: list[Decision] = field(default_factory=list)
    tokens: int | None = None
    cost_micros: int | None = None
    degraded: bool = False
    """True if the fallback answered in place of the agent."""
    held: bool = False
    """True if the turn reached a held step. It runs again after the approval."""
    error: str | None = None
    """The type of what went wrong, even if the fallback then served."""
    fault: Fault | None = None
    """Who is responsible for the error."""
    benched: bool = False
    """True if the agent was skipped because its trust is low."""

    def outcome(self) -> AgentOutcome | None:
        """Return the outcome that counts towards the agent's trust and objectives, if there is one."""
        if self.held or self.benched or self.fault == "outside" or self.run.experiment:
            return None
        if self.fault is None:
            return AgentOutcome(self.agent_id, "success", self.duration_s)
        return AgentOutcome(self.agent_id, "error" if self.fault == "agent" else "provider_failure")


class Parked(Struct):
    """A turn that reached a held step."""

    agent_id: str
    received: list[Message]
    done: list[Done]
    approval_id: str
    rule: str
    reason: str

    def held(self, run_id: str) -> Held:
        return Held(self.reason, rule=self.rule, approval_id=self.approval_id, run_id=run_id)


class MeshRun:
    """Owns the tasks of one run, and hands its one reply to whoever asked."""

    def __init__(self, session: Session, timeout_s: float, on_rest: Callable[["MeshRun"], None]) -> None:
        loop = asyncio.get_running_loop()
        self.session = session
        self.state = session.run
        self.caller = session.caller
        self.deadline = loop.time() + timeout_s
        self.hops = 0
        self.agents: list[str] = []
        self.degraded = False
        self.hopped: Signal[Hop] = Signal()
        self.gathered: dict[str, list[Message]] = {}
        """For each agent with `waits_for`, the messages that wait until all its senders have sent."""
        self.trail: list[Hop] = []
        self.parked: list[Parked] = []
        self.resumed = False
        self.recorded: Callable[[str, Any], Any] | None = None
        """In an experiment, this returns the result of a call, and no tool runs."""
        self.restored: Learned = []
        """The provenance that a resumed run was rebuilt from."""
        self.answer: str | None = None
        self.failure: GenieError | None = None
        self.replied = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._on_rest = on_rest
        self._timer = loop.call_later(timeout_s, self._time_out, timeout_s)

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        if self.failure is not None:
            work.close()
            return
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    def reply(self, answer: str) -> None:
        """Give the caller the run's first answer. Agents that are still working may finish."""
        if not self.replied.is_set():
            self.answer = answer
            self.replied.set()

    def fail(self, error: GenieError) -> None:
        if self.failure is None:
            self.failure = error
            self.replied.set()
            for task in self._tasks - {asyncio.current_task()}:
                task.cancel()

    def _time_out(self, timeout_s: float) -> None:
        self.fail(OutOfTime(f"The run took longer than mesh.timeout_s, {timeout_s:g} s.", rule="limits.time"))

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if not self._tasks:
            self._on_rest(self)

    @property
    def waits(self) -> bool:
        """True if the run can do nothing more until a person decides."""
        return isinstance(self.failure, Held)

    @property
    def status(self) -> RunStatus:
        if self.waits:
            return "held"
        if self.answer is not None or self.failure is None:
            return "success"
        if isinstance(self.failure, (Abandoned, SwitchedOff)):
            return "cancelled"
        return "denied" if isinstance(self.failure, (Denied, InvalidInput)) else "failed"

    def conclude(self) -> None:
        """Settle a run whose agents have all stopped. It was answered, waits for a person, or has failed."""
        self._timer.cancel()
        if self.parked:
            self.fail(self.parked[0].held(self.state.id))
        elif not self.replied.is_set():
            waiting = [agent for agent, messages in self.gathered.items() if messages]
            hint = f" {', '.join(waiting)} still waited for other agents." if waiting else ""
            self.fail(UpstreamFailed(f"The run ended and no agent answered.{hint}", rule="mesh.no_answer"))
