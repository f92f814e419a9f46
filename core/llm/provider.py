"""What the router needs of a provider, and how a provider fails."""

from collections.abc import Callable
from typing import Any, Protocol, Self

from msgspec import Struct

from genie_mesh.core.llm.types import Prompt, ToolCall, UpstreamRefused, Usage

_SHARED_4XX = frozenset({401, 408, 429})
"""The client errors that are about the operator's key or the provider's load, and not about one request."""
_STATUS_OF_ERROR = {
    "invalid_request_error": 400,
    "invalid_prompt": 400,
    "context_length_exceeded": 400,
    "authentication_error": 401,
    "invalid_api_key": 401,
    "billing_error": 402,
    "permission_error": 403,
    "not_found_error": 404,
    "request_too_large": 413,
    "insufficient_quota": 429,
    "rate_limit_error": 429,
    "rate_limit_exceeded": 429,
    "api_error": 500,
    "server_error": 500,
    "server_is_overloaded": 503,
    "timeout_error": 504,
    "overloaded_error": 529,
}
"""The status that OpenAI or Anthropic gives each error when it does not come inside a stream."""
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
    """The detail is in our own words, since a server's error text may quote the prompt or the key."""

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
        callers_fault = _is_about_the_request(status) and not (status == 404 and own_model)
        pause = float(retry_after) if retry_after.isdecimal() else RETRY_PAUSE_S
        return cls(
            f"http_{status}",
            f"answered HTTP {status}",
            provider_at_fault=not callers_fault,
            retry_after_s=pause if status in _BUSY else None,
        )


class ReportedError(ProviderFailure):
    """The reply had a good status, and then reported an error.

    Most codes are about one request, such as a refused image, so an unknown code is not held against the provider.
    """

    def __init__(self, error: dict[str, Any]) -> None:
        status = status_of_error(error)
        is_rejection = status is not None and _is_about_the_request(status)
        detail = "rejected the request in its reply" if is_rejection else "reported an error in its reply"
        super().__init__("reply_error", detail, provider_at_fault=status is not None and not is_rejection)
        self.error = error
        self.status = status or 502


def bad_tool_call() -> ProviderFailure:
    detail = "called a tool with arguments that are not a JSON object"
    return ProviderFailure("bad_tool_call", detail, provider_at_fault=False)


def status_of_error(error: dict[str, Any]) -> int | None:
    """Return the HTTP status that an error object states, or that its code or type stands for."""
    for field in ("status_code", "status", "code", "type"):
        value = str(error.get(field))
        if len(value) == 3 and value.isdecimal() and 400 <= int(value) < 600:
            return int(value)
        if value in _STATUS_OF_ERROR:
            return _STATUS_OF_ERROR[value]
    return None


def _is_about_the_request(status: int) -> bool:
    return 400 <= status < 500 and status not in _SHARED_4XX


class Provider(Protocol):
    """One wire protocol. Deadlines, breakers and spans are added around it."""

    async def chat(self, prompt: Prompt, on_chunk: Callable[[], None]) -> Reply:
        """The prompt has its `model` and `max_tokens` filled in. Raises only `ProviderFailure`."""

    async def check(self) -> list[str]:
        """Return what an operator should fix before the first call. It may raise `ProviderFailure`."""

    async def close(self) -> None: ...
