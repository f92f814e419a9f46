"""What the proxy needs to know about one model API."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import msgspec

from genie_mesh.app.api.problems import Problem
from genie_mesh.core.llm.events import HttpResponse
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import Prompt, TextDelta
from genie_mesh.governance.model.conversation import Conversation, ReplyPart, Turn

Body = dict[str, Any]
Redact = Callable[[Any], Any]
Unreleased = Callable[[Hashable, Any], Any]
"""Given a text's key and the whole text, returns the part that the client still lacks."""


class Api(msgspec.Struct, frozen=True):
    """One route of a provider."""

    path: str
    """Below the provider's base URL."""
    kinds: tuple[str, ...]
    """The kinds of provider that serve it."""
    error: Callable[[Problem, str], Body]
    """Puts an error into the API's own format."""
    passed_headers: tuple[str, ...] = ()
    """The client's headers that go on to the provider."""


class Forwarding(msgspec.Struct, frozen=True):
    """How the session wants a request changed on its way to the provider."""

    withheld: Mapping[int, str]
    """The text that replaces each refused turn, by the turn's index."""
    redact: Redact
    output_limit: int | None
    """The limit to add if the request has none."""
    stand_in: Any
    """See `Converter.stand_in`."""


class Converter(ABC):
    """Translates one request, and its reply, between a protocol and the neutral conversation."""

    api: ClassVar[Api]
    conversation: Conversation
    streams: bool
    """True if the client asked for a stream."""
    user: str | None
    """The person whom the request's own user field names."""

    @abstractmethod
    def __init__(self, body: Body) -> None:
        """Raise `InvalidInput` if the body is not a request of this protocol."""

    @abstractmethod
    def upstream_request(self, how: Forwarding) -> tuple[Body, Prompt]:
        """Return the body to forward, and as much of it as routing and budgets need."""

    def for_provider(self, forwarded: Body, provider: ProviderSettings) -> Body:
        """Return the body as this one provider needs it."""
        return forwarded

    @abstractmethod
    async def read(
        self, response: HttpResponse, on_chunk: Callable[[], None], on_text: Callable[[TextDelta], Awaitable[None]]
    ) -> tuple[Body, Reply]:
        """Read the provider's reply. The body has no field that could carry text past the gate."""

    @abstractmethod
    def parts(self, body: Body) -> Iterator[ReplyPart]:
        """Yield the texts, the tool calls and the results of hosted tools in a reply."""

    @abstractmethod
    def explanation(self, text: str, streamed: Mapping[Hashable, str], refused: Body | None) -> Body:
        """Return an ordinary reply with no tool call, which says `text` after the texts that were `streamed`."""

    @abstractmethod
    def continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        """Return the turns that a reply becomes in the client's history, once for each form that they can take."""

    def stored_id(self, body: Body) -> str | None:
        """Return the id by which a later request can name this reply, if the protocol has one."""
        return None

    def stand_in(self, forwarded: Body, explanation: Body) -> Any:
        """Return what to send the provider if a later request names an explanation, which it has never seen."""
        return None

    @abstractmethod
    def text_events(self, delta: TextDelta) -> Iterator[bytes]:
        """Yield the server-sent events that pass on a piece of text."""

    @abstractmethod
    def final_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        """Yield the events that complete the stream."""

    @abstractmethod
    def error_event(self, error: Body) -> bytes:
        """Return the event that ends a stream with an error."""


def server_event(data: Any, name: str | None = None) -> bytes:
    return (b"event: %b\n" % name.encode() if name else b"") + b"data: %b\n\n" % msgspec.json.encode(data)
