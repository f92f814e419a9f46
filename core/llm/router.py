"""Asks the providers in order until one answers, within one deadline."""

import asyncio
import os
import time
from collections.abc import Callable

from msgspec.structs import replace

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm import sizing
from genie_mesh.core.llm.backend import Backend
from genie_mesh.core.llm.provider import ProviderFailure
from genie_mesh.core.llm.settings import LlmSettings
from genie_mesh.core.llm.types import Attempt, Completion, LlmUnavailable, Prompt
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.tracing import Tracer

_SHARE_BEFORE_A_FALLBACK = 0.6
_LONGEST_RETRY_PAUSE_S = 2
_PREFLIGHT_S = 0.5


class Llm:
    def __init__(self, settings: LlmSettings, tracer: Tracer, clock: Clock, mask: Callable[[str], str]) -> None:
        self.configured = bool(settings.providers)
        self.attempts: Signal[Attempt] = Signal()
        self._settings = settings
        self.backends = [
            Backend(name, provider, settings, tracer, clock, mask, self.attempts)
            for name, provider in settings.named_providers().items()
        ]

    async def complete(self, prompt: Prompt, *, agent_id: str, run_id: str, timeout_s: float) -> Completion:
        """`timeout_s` is the time for all attempts together. Raises `LlmUnavailable`."""
        if not self.configured:
            raise LlmUnavailable("No LLM is configured: add one to llm.providers.")
        deadline = time.monotonic() + timeout_s
        failures = []
        route = self.route(prompt)
        for position, (backend, request) in enumerate(route, 1):
            last = not any(later.breaker.admits for later, _ in route[position:])
            try:
                if last:
                    return await _ask_with_retry(backend, request, agent_id, run_id, deadline)
                share = (deadline - time.monotonic()) * _SHARE_BEFORE_A_FALLBACK
                return await _ask(backend, request, agent_id, run_id, share)
            except ProviderFailure as failure:
                failures.append(f"{backend.name} {failure}")
        raise LlmUnavailable(f"No LLM answered: {'; '.join(failures)}.")

    def estimate(self, prompt: Prompt) -> tuple[int, int]:
        """The most tokens and micros that one completion can take. A model without a price adds none."""
        read, written = sizing.most_tokens(prompt), prompt.max_tokens or self._settings.max_output_tokens
        prices = (self._settings.prices.get(request.model or "") for _, request in self.route(prompt))
        return read + written, max((price.micros(read, written) for price in prices if price), default=0)

    def breaker_states(self) -> dict[str, int]:
        """By provider: 0 closed, 1 open, 2 half-open."""
        return {backend.name: backend.breaker.state.value for backend in self.backends}

    async def preflight(self) -> list[str]:
        """Warnings for the start-up log."""
        found = await asyncio.gather(*map(_warnings, self.backends))
        return [warning for warnings in found for warning in warnings]

    async def close(self) -> None:
        for backend in self.backends:
            await backend.provider.close()

    def route(self, prompt: Prompt) -> list[tuple[Backend, Prompt]]:
        """Whom to ask, in order, each with the prompt as it is to be sent."""
        chosen = [each for each in self.backends if prompt.model in (each.name, each.settings.model)]
        override = None if chosen else prompt.model
        max_tokens = prompt.max_tokens or self._settings.max_output_tokens
        return [
            (backend, replace(prompt, model=override or backend.settings.model, max_tokens=max_tokens))
            for backend in chosen + [each for each in self.backends if each not in chosen]
        ]


async def _ask(backend: Backend, prompt: Prompt, agent_id: str, run_id: str, timeout_s: float) -> Completion:
    if timeout_s <= 0:
        raise ProviderFailure("timeout", "was not asked: no time was left")
    async with backend.attempt(prompt, agent_id=agent_id, run_id=run_id, timeout_s=timeout_s) as progress:
        progress.reply = reply = await backend.provider.chat(prompt, progress.on_chunk)
    return Completion(
        text=reply.text,
        tool_calls=reply.tool_calls,
        provider=backend.name,
        model=prompt.model or backend.settings.model,
        finish_reason=reply.finish_reason,
        usage=reply.usage,
        cost_micros=progress.cost_micros,
    )


async def _ask_with_retry(backend: Backend, prompt: Prompt, agent_id: str, run_id: str, deadline: float) -> Completion:
    """Asks once more if the first request was turned away before any work began."""
    try:
        return await _ask(backend, prompt, agent_id, run_id, deadline - time.monotonic())
    except ProviderFailure as failure:
        pause = failure.retry_after_s
        affordable = min(_LONGEST_RETRY_PAUSE_S, (deadline - time.monotonic()) / 2)
        if pause is None or pause > affordable or not backend.breaker.admits:
            raise
    await asyncio.sleep(pause)
    return await _ask(backend, prompt, agent_id, run_id, deadline - time.monotonic())


async def _warnings(backend: Backend) -> list[str]:
    problems = []
    variable = backend.settings.api_key_env
    if variable and not os.environ.get(variable, "").strip():
        problems.append(f"has no key: the variable {variable} is not set")
    try:
        async with asyncio.timeout(_PREFLIGHT_S):
            problems += await backend.provider.check()
    except ProviderFailure as failure:
        problems.append(str(failure))
    except TimeoutError:
        problems.append(f"did not answer within {_PREFLIGHT_S} s")
    return [f"The LLM provider {backend.name} {problem}." for problem in problems]
