"""What travels on the bus."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct

USER = "user"
"""The address of whoever asked."""


class Message(Struct, frozen=True, kw_only=True):
    """One hop of a run. Nothing that a receiver does to it is seen by another."""

    id: str
    run_id: str
    sender: str
    """An agent's id, or `user`."""
    to: str | None
    """The agent it is addressed to; None when it was published to a topic."""
    topic: str | None
    encoded: bytes
    """The content as JSON."""
    metadata: Mapping[str, str]
    """Read-only; holds `traceparent` and, if there is one, `tracestate`."""
    causes: tuple[str, ...] = ()
    """The ids of the messages that its sender was handling."""
    hop_index: int | None = None
    """The hop that sent it; None for the user's question."""

    @property
    def content(self) -> Any:
        """A fresh copy of the JSON value that was sent, after redaction."""
        return msgspec.json.decode(self.encoded)

    @property
    def type(self) -> str:
        """`input` from the user, `output` to the user, else `message`."""
        return "input" if self.sender == USER else "output" if self.to == USER else "message"
