"""The messages between servers and workers, and their timeouts."""

from typing import Literal, Self

from msgspec import Struct

from genie_mesh.agents.toolbox import ToolFailed
from genie_mesh.core.errors import GenieError
from genie_mesh.core.llm.types import LlmUnavailable
from genie_mesh.core.message import Message
from genie_mesh.governance.controls.kill_switches import SwitchedOff

_PARTICULARS = ("approval_id", "run_id", "retry_after_s")
HEARTBEAT_S = 0.5
REDELIVERY_S = 2.0
"""A job whose worker is silent this long goes to another."""
PICKUP_S = 5.0
"""How long a server waits for a worker to take a job."""
PATIENCE_S = 8.0
"""How long either side waits for the other in the middle of a turn. Covers a redelivery, or a restart of NATS."""
Act = Literal["complete", "call_tool", "send", "publish"]


class Job(Struct, frozen=True):
    turn: str
    server: str
    """The subject on which the turn's server listens."""
    message: Message


class Alive(Struct, frozen=True, tag=True):
    """A worker has the job, and asks whether it is still wanted."""

    turn: str


class Call(Struct, frozen=True, tag=True):
    """A method of `Context`. Safe to send any number of times."""

    turn: str
    act: Act
    target: str
    """The tool, agent or topic; empty for `complete`."""
    arguments: bytes
    """All of the method's arguments, as JSON."""
    occurrence: int
    """How many calls just like it the handler made before."""
    position: int
    """How many calls with this act and target the handler made before."""


class Failure(Struct, frozen=True):
    """An exception on its way between processes."""

    name: str
    kind: str
    """The exception's nearest base class that both the server and the worker know."""
    detail: str = ""
    """Set only for Genie Mesh's own errors, because the text of any other error may hold content."""
    rule: str | None = None
    particulars: dict[str, str | int | None] = {}

    @classmethod
    def of(cls, error: Exception) -> Self:
        name, known = type(error).__name__, _known().values()
        kind = next(base.__name__ for base in type(error).__mro__ if base in known)
        if not isinstance(error, GenieError):
            return cls(name, kind)
        particulars = {key: getattr(error, key) for key in _PARTICULARS if hasattr(error, key)}
        return cls(name, kind, error.detail, error.rule, particulars)

    def rebuilt(self) -> Exception:
        """Rebuild an exception that has the same name and is caught by the same `except` clauses."""
        kind = _known().get(self.kind, Exception)
        if self.name != kind.__name__:
            kind = type(self.name, (kind,), {})
        if not issubclass(kind, GenieError):
            return kind("raised in another process")
        # The constructor is bypassed because its signature differs from class to class.
        error = kind.__new__(kind)
        GenieError.__init__(error, self.detail, rule=self.rule)
        vars(error).update({key: value for key, value in self.particulars.items() if key in _PARTICULARS})
        return error


class Outcome(Struct, frozen=True, tag=True):
    """How a call or a handler ended."""

    turn: str
    value: bytes = b"null"
    failure: Failure | None = None


class Pending(Struct, frozen=True, tag=True):
    """The turn is still running, and there is no result yet."""


class Ended(Struct, frozen=True, tag=True):
    """The turn needs no worker any more."""


Request = Alive | Call | Outcome
Response = Outcome | Pending | Ended


def _known() -> dict[str, type[Exception]]:
    basic = [kind for kind in GenieError.__subclasses__() if kind.__module__ == GenieError.__module__]
    kinds = (*basic, LlmUnavailable, ToolFailed, SwitchedOff, GenieError, TimeoutError, Exception)
    return {kind.__name__: kind for kind in kinds}
