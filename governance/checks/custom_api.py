"""What a user's check is given, and what it returns. `genie_mesh.checks` exports these names."""

from typing import Any, Literal, Self

from msgspec import Struct


class Run(Struct, frozen=True):
    """The run that a step belongs to."""

    id: str
    owner: str
    workflow: str
    """Empty if the run has none."""
    steps: int
    """How many steps the run has, counting this one."""
    tools: tuple[str, ...]
    """The tools that the run has used before this step."""
    untrusted: bool
    """True if the run has read untrusted content."""
    sensitive: bool
    """True if the run has read a private result."""


class Step(Struct, frozen=True):
    """A copy of the step that is being decided. Changing it changes nothing in the run."""

    kind: str
    """`input`, `context`, `message`, `tool_call`, `tool_result` or `output`."""
    agent: str
    tool: str | None
    args: dict[str, Any]
    """The arguments of a `tool_call`. Empty for every other kind."""
    content: Any
    """Any JSON value. For a `tool_call`, the arguments."""
    text: str
    """All strings of the content, joined by line breaks."""
    run: Run


class Verdict(Struct, frozen=True):
    """Stops a step, or flags it. A check that has no objection returns None."""

    decision: Literal["deny", "hold", "flag"]
    reason: str

    @classmethod
    def deny(cls, reason: str) -> Self:
        """Refuse the step. No approval can lift this."""
        return cls("deny", reason)

    @classmethod
    def hold(cls, reason: str) -> Self:
        """Have the step wait until a person approves it."""
        return cls("hold", reason)

    @classmethod
    def flag(cls, reason: str) -> Self:
        """Let the step go ahead, and record the reason as a shadow verdict."""
        return cls("flag", reason)
