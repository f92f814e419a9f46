"""Posts a client's request to a provider."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import msgspec

from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.provider import ProviderFailure, RequestRejected
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import UpstreamRefused

if TYPE_CHECKING:
    from genie_mesh.core.llm.relay_client import RelayedResponse

_MAX_ERROR_BYTES = 20_000
_NOT_THERE = (404, 405, 501)


@asynccontextmanager
async def post(
    clients: HttpClients, provider: ProviderSettings, path: str, body: dict[str, Any], headers: dict[str, str]
) -> AsyncIterator["RelayedResponse"]:
    """Yield a successful response. The client's token never goes upstream."""
    client = clients.for_relay(provider.endpoint(""), provider.api_key_env, provider.key_header)
    url, content = provider.endpoint(path), msgspec.json.encode(body)
    async with client.post(url, content, provider.default_headers | headers) as response:
        if not 200 <= response.status < 300:
            raise await _failure(response, provider, path, own_model=body["model"] == provider.model)
        try:
            yield response
        except RequestRejected as rejected:
            text = _without_key(as_text({"type": "error", "error": rejected.error})[:_MAX_ERROR_BYTES], provider)
            rejected.refusal = UpstreamRefused(400, text, None, provider_at_fault=False)
            raise


async def _failure(
    response: "RelayedResponse", provider: ProviderSettings, path: str, *, own_model: bool
) -> ProviderFailure:
    failure = ProviderFailure.of_status(response.status, own_model=own_model)
    # A healthy provider may lack any other route, or the stored item or file that the request names.
    if response.status in _NOT_THERE and path != "chat/completions":
        failure.provider_at_fault = False
    text = _without_key((await response.aread())[:_MAX_ERROR_BYTES].decode(errors="replace"), provider)
    status = response.status if 400 <= response.status < 600 else 502
    failure.refusal = UpstreamRefused(status, text, response.headers.get("retry-after"), failure.provider_at_fault)
    return failure


def _without_key(text: str, provider: ProviderSettings) -> str:
    key = os.environ.get(provider.api_key_env or "", "").strip()
    return text.replace(key, "[SECRET]") if key else text
