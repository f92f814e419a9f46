"""What the router needs of a provider, and how a provider fails."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from msgspec import Struct

from genie_mesh.core.llm.types import Prompt, ToolCall, UpstreamRefused, Usage

_BAD_REQUEST = frozenset({400, 413, 422})
_BUSY = frozenset({429, 503, 529})
RETRY_PAUSE_S = 0.1


class Reply(Struct, frozen=True):
    text: str
    tool_calls: list[ToolCall]
    model: str | None
    """The name that the server gave."""
    finish_reason: str | None
    usage: Usage
    send_back: dict[str, Any] = {}
    """See `Completion.send_back`."""


class ProviderFailure(Exception):
    """Told in our own words, since a server's error text may quote the prompt or the key."""

    def __init__(
        self, kind: str, detail: str, *, provider_at_fault: bool = True, retry_after_s: float | None = None
    ) -> None:
        super().__init__(detail)
        self.kind = kind
        self.provider_at_fault = provider_at_fault
        self.retry_after_s = retry_after_s
        """Set only if the server cannot have begun the work, so that asking again is safe."""
        self.refusal: UpstreamRefused | None = None
        """The server's own answer, where it is to be passed on to a client."""

    @classmethod
    def of_status(cls, status: int, *, own_model: bool, retry_after: str = "") -> Self:
        """`own_model` is false if the caller chose the model, which makes a 404 the caller's fault."""
        callers_fault = status in _BAD_REQUEST or (status == 404 and not own_model)
        pause = float(retry_after) if retry_after.isdecimal() else RETRY_PAUSE_S
        return cls(
            f"http_{status}",
            f"answered HTTP {status}",
            provider_at_fault=not callers_fault,
            retry_after_s=pause if status in _BUSY else None,
        )


class RequestRejected(ProviderFailure):
    """The reply had a good status, and then said that the request is wrong."""

    def __init__(self, error: dict[str, Any]) -> None:
        super().__init__("reply_error", "rejected the request in its reply", provider_at_fault=False)
        self.error = error


class Provider(Protocol):
    """One wire protocol. Deadlines, breakers and spans are added around it."""

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        """The prompt has its `model` and `max_tokens` filled in. Raises only `ProviderFailure`."""

    async def check(self) -> list[str]:
        """What an operator should fix before the first call. May raise `ProviderFailure`."""

    async def close(self) -> None: ...
