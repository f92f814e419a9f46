"""The message that travels on the bus."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct

USER = "user"
"""The address of the user who asked the question."""


class Message(Struct, frozen=True, kw_only=True):
    """One message in a run. Nothing that one receiver does to it is seen by another."""

    id: str
    run_id: str
    sender: str
    """An agent's id, or `user`."""
    to: str | None
    """The agent that the message is addressed to. It is None if the message was published to a topic."""
    topic: str | None
    encoded: bytes
    """The content as JSON."""
    metadata: Mapping[str, str]
    """A read-only mapping that holds `traceparent` and, if there is one, `tracestate`."""
    causes: tuple[str, ...] = ()
    """The ids of the messages that its sender was handling."""
    hop_index: int | None = None
    """The hop that sent the message. It is None for the user's question."""

    @property
    def content(self) -> Any:
        """A fresh copy of the JSON value that was sent, after redaction."""
        return msgspec.json.decode(self.encoded)

    @property
    def type(self) -> str:
        """The type is `input` from the user, `output` to the user, and otherwise `message`."""
        if self.sender == USER:
            return "input"
        return "output" if self.to == USER else "message"
