"""Posts a client's request to a provider."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import msgspec

from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.backend import Progress
from genie_mesh.core.llm.provider import ProviderFailure, ReportedError, status_of_error
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.stream_meter import StreamMeter
from genie_mesh.core.llm.types import UpstreamRefused

if TYPE_CHECKING:
    from genie_mesh.core.llm.relay_client import RelayedResponse

_MAX_ERROR_BYTES = 20_000
_NOT_IMPLEMENTED = 501
_REPLY_HEADERS = ("request-id", "x-request-id", "x-ratelimit-", "anthropic-ratelimit-")
"""The beginnings of the names of the provider's headers that reach the client."""
_ERROR_HEADERS = (*_REPLY_HEADERS, "retry-after", "x-should-retry")


@asynccontextmanager
async def post(
    clients: HttpClients,
    provider: ProviderSettings,
    path: str,
    body: dict[str, Any],
    headers: dict[str, str],
    progress: Progress,
) -> AsyncIterator["RelayedResponse"]:
    """Yield a successful response. The client's token never goes upstream."""
    client = clients.for_relay(provider.endpoint(""), provider.api_key_env, provider.key_header)
    url, content = provider.endpoint(path), msgspec.json.encode(body)
    progress.streams = body.get("stream") is True
    async with client.post(url, content, provider.default_headers | headers) as response:
        if not 200 <= response.status < 300:
            raise await _failure(response, provider)
        if progress.streams:
            progress.meter = response.meter = StreamMeter()
        try:
            yield response
        except ReportedError as reported:
            text = _without_key(as_text({"type": "error", "error": reported.error}), provider)[:_MAX_ERROR_BYTES]
            passed = passed_headers(response, _ERROR_HEADERS)
            reported.refusal = UpstreamRefused(reported.status, text, passed, reported.provider_at_fault)
            raise


def passed_headers(response: "RelayedResponse", names: tuple[str, ...] = _REPLY_HEADERS) -> dict[str, str]:
    wanted = ((name.lower(), value) for name, value in response.headers.items() if name.lower().startswith(names))
    return {name: value for name, value in wanted if value.isascii() and value.isprintable()}


async def _failure(response: "RelayedResponse", provider: ProviderSettings) -> ProviderFailure:
    # A healthy provider may lack the route, or a feature, a stored item or a file that the request names.
    failure = ProviderFailure.of_status(response.status, own_model=False)
    text = _without_key((await response.aread()).decode(errors="replace"), provider)[:_MAX_ERROR_BYTES]
    if response.status == _NOT_IMPLEMENTED or (response.status >= 500 and _blames_the_request(text)):
        failure.provider_at_fault = False
    status = response.status if 400 <= response.status < 600 else 502
    failure.refusal = UpstreamRefused(status, text, passed_headers(response, _ERROR_HEADERS), failure.provider_at_fault)
    return failure


def _blames_the_request(text: str) -> bool:
    """A gateway may answer 500 with the 400 that it got from the model's own server."""
    try:
        return status_of_error(msgspec.json.decode(text)["error"]) == 400
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return False


def _without_key(text: str, provider: ProviderSettings) -> str:
    key = os.environ.get(provider.api_key_env or "", "").strip()
    return text.replace(key, "[SECRET]") if key else text
