"""What the proxy needs to know about one model API."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import msgspec

from genie_mesh.app.adapters.llm.content import Body, Redact
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.app.api.problems import Problem
from genie_mesh.core.llm.assembler import Assembler, Slot
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import Prompt
from genie_mesh.governance.checks.content.media import with_texts_edited
from genie_mesh.governance.model.conversation import Conversation, Turn
from genie_mesh.governance.session.redaction import Redactor

N = TypeVar("N")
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

    redactor: Redactor
    withheld: Mapping[int, str] = {}
    """The text that replaces each refused turn, by the turn's index."""
    output_limit: int | None = None
    """The limit to add if the request has none."""
    stand_in: Any = None
    """See `Converter.stand_in`."""
    edits_files: bool = True
    """A provider decodes a text file for the model, so its text is redacted too."""

    def redact(self, value: Any) -> Any:
        redact = self.redactor.redact_recurring
        return redact(with_texts_edited(value, redact) if self.edits_files else value)

    def rewritten(
        self, messages: Sequence[Body], notices: Mapping[int, N], rewrite: Callable[[Body, N | None, Redact], Body]
    ) -> list[Body]:
        """Apply `rewrite` to each message and its notice. Old ones count too, as the client sends them unredacted."""
        return self.redactor.redact_messages(
            messages,
            lambda index: rewrite(messages[index], notices.get(index), self.redact),
            (rewrite, self.edits_files),
            notices,
        )


class Converter(ABC):
    """Translates one request, and its reply, between a protocol and the neutral conversation."""

    api: ClassVar[Api]
    has_unordered_texts: ClassVar[bool] = False
    """True if a text needs no event to open it, and may therefore stream beside a call that is held back."""
    end_of_stream: ClassVar[bytes] = b""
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
    def new_assembler(self) -> Assembler:
        """Return what is to read the reply. The methods below refer to the latest one."""

    @abstractmethod
    def finish(self, body: Body) -> Reply:
        """Take a call that the token limit cut out of the reply, and return what routing and budgets need."""

    @abstractmethod
    def find_parts(self, body: Body, parts: Parts) -> None:
        """Name the texts, the tool calls and the results of hosted tools in a reply."""

    def echoes(self, event: Body) -> Iterator[Slot]:
        """Yield the fields of a reply or an event that only repeat the client's request."""
        return iter(())

    def for_client(self, body: Body) -> Body:
        """Return the reply for a client that did not ask for a stream."""
        return body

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
    def encoded(self, event: Body) -> bytes:
        """Return one of the provider's events as a server-sent event, and note how far the client's stream is."""

    @abstractmethod
    def text_event(self, key: Hashable, text: str) -> bytes:
        """Return an event for words that were held back beyond their own event."""

    @abstractmethod
    def own_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        """Complete the stream with a reply that has no events: an explanation, or one that came whole."""

    @abstractmethod
    def error_event(self, error: Body) -> bytes:
        """Return the event that ends a stream with an error."""


def named_event(event: Body) -> bytes:
    """Return an event whose name is its type."""
    name = event.get("type")
    return server_event(event, name if isinstance(name, str) and name.isprintable() else None)


def server_event(data: Any, name: str | None = None) -> bytes:
    return (b"event: %b\n" % name.encode() if name else b"") + b"data: %b\n\n" % msgspec.json.encode(data)
