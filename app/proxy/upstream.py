"""Forwards a request to the configured providers in order, under their breakers, spans and prices."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any

import msgspec

from genie_mesh.core.errors import GenieError
from genie_mesh.core.llm.backend import Backend, Progress
from genie_mesh.core.llm.provider import ProviderFailure
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.llm.types import LlmUnavailable, Prompt

if TYPE_CHECKING:
    import httpx

_MAX_ERROR_BYTES = 20_000

Read = Callable[["httpx.Response", Progress], Awaitable[None]]


class UpstreamRefused(GenieError):
    """The provider's own error, which the client gets with the provider's status."""

    def __init__(self, status: int, body: str, retry_after: str | None, provider_at_fault: bool) -> None:
        super().__init__(body)
        self.status = status
        self.retry_after = retry_after
        self.provider_at_fault = provider_at_fault


class Upstream:
    def __init__(self, llm: Llm) -> None:
        self._llm = llm
        self._clients: dict[str, httpx.AsyncClient] = {}

    async def forward(
        self, body: dict[str, Any], prompt: Prompt, agent_id: str, run_id: str, timeout_s: float, read: Read
    ) -> tuple[str, Progress]:
        """The provider that answered. Once a chunk has come, no other is tried: the client may have seen it."""
        failure: GenieError = LlmUnavailable("No LLM is configured: add one to llm.providers.", rule="llm.none")
        for backend, routed in self._llm.route(prompt):
            progress = refused = None
            try:
                async with (
                    backend.attempt(routed, agent_id=agent_id, run_id=run_id, timeout_s=timeout_s) as progress,
                    self._post(backend, body | {"model": routed.model}) as response,
                ):
                    if not response.is_success:
                        problem = ProviderFailure.of_status(
                            response.status_code, own_model=routed.model == backend.settings.model
                        )
                        refused = await _refusal(response, backend, problem.provider_at_fault)
                        raise problem
                    await read(response, progress)
                return backend.name, progress
            except ProviderFailure as problem:
                failure = refused or LlmUnavailable(
                    f"The provider {backend.name} {problem}.", rule=f"llm.{problem.kind}"
                )
                failure.status = {"timeout": 504, "too_long": 400}.get(problem.kind, failure.status)
                if progress is not None and progress.first_chunk_s is not None:
                    break
        raise failure

    async def close(self) -> None:
        for client in self._clients.values():
            await client.aclose()

    @asynccontextmanager
    async def _post(self, backend: Backend, body: dict[str, Any]) -> AsyncIterator["httpx.Response"]:
        """Nothing of the caller's request but its body goes upstream, least of all its token."""
        import httpx

        from genie_mesh.core.llm.transport import as_failures, client_options

        if backend.name not in self._clients:
            url = backend.settings.openai_url
            self._clients[backend.name] = httpx.AsyncClient(
                base_url=url, **client_options(url, backend.settings.api_key_env)
            )
        content, headers = msgspec.json.encode(body), {"content-type": "application/json"}
        with as_failures():
            async with self._clients[backend.name].stream(
                "POST", "chat/completions", content=content, headers=headers
            ) as response:
                yield response


async def _refusal(response: "httpx.Response", backend: Backend, provider_at_fault: bool) -> UpstreamRefused:
    text = (await response.aread())[:_MAX_ERROR_BYTES].decode(errors="replace")
    if key := os.environ.get(backend.settings.api_key_env or "", "").strip():
        text = text.replace(key, "[SECRET]")
    status = response.status_code if response.is_error else 502
    return UpstreamRefused(status, text, response.headers.get("retry-after"), provider_at_fault)
