"""Asks the providers in order until one answers, within one deadline."""

import asyncio
import math
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from msgspec.structs import replace

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import InvalidInput, OverLimit
from genie_mesh.core.llm import sizing
from genie_mesh.core.llm.backend import Backend, Progress
from genie_mesh.core.llm.provider import ProviderFailure, Reply
from genie_mesh.core.llm.settings import LlmSettings
from genie_mesh.core.llm.types import SEND_BACK, Attempt, Completion, LlmUnavailable, Prompt
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.tracing import Tracer

Request = Callable[[Backend, Prompt, Progress], Awaitable[Reply]]
"""Makes one request to one provider. It raises `ProviderFailure` if that fails."""

_SHARE_BEFORE_A_FALLBACK = 0.6
_LONGEST_RETRY_PAUSE_S = 2
_NONE_CONFIGURED = "No LLM is configured: add one to llm.providers."
_PREFLIGHT_S = 0.5


class Llm:
    def __init__(self, settings: LlmSettings, tracer: Tracer, clock: Clock, mask: Callable[[str], str]) -> None:
        self.configured = bool(settings.providers)
        self.attempts: Signal[Attempt] = Signal()
        self.settings = settings
        self.backends = [
            Backend(name, provider, settings, tracer, clock, mask, self.attempts)
            for name, provider in settings.named_providers().items()
        ]

    async def complete(
        self, prompt: Prompt, *, agent_id: str, run_id: str, timeout_s: float, request: Request | None = None
    ) -> Completion:
        """`timeout_s` is the time for all attempts together, and `request` wraps `chat`. Raises `LlmUnavailable`."""
        if not self.configured:
            raise LlmUnavailable(_NONE_CONFIGURED)
        failover = _Failover(self.route(prompt), request or chat, agent_id, run_id, time.monotonic() + timeout_s)
        served = await failover.run()
        if served is None:
            failures = "; ".join(f"{name} {failure}" for name, failure in failover.failures)
            raise LlmUnavailable(f"No LLM answered: {failures}.")
        return served

    async def relay(self, prompt: Prompt, request: Request, *, agent_id: str, run_id: str) -> Completion:
        """Have `request` forward a client's call to one provider after another. The last one's error is raised."""
        if not self.configured:
            raise LlmUnavailable(_NONE_CONFIGURED, rule="llm.none")
        if not (route := self.route(prompt)):
            problem = f"No provider speaks this API. Add one of `kind: {prompt.kinds[0]}` to llm.providers."
            raise InvalidInput(f"{problem} The proxy does not translate between APIs.", rule="llm.protocol")
        failover = _Failover(route, request, agent_id, run_id, None)
        if served := await failover.run():
            return served
        name, failure = failover.failures[-1]
        kind = "stream_error" if failure.kind == "reply_error" else failure.kind
        error = failure.refusal or LlmUnavailable(f"The provider {name} {failure}.", rule=f"llm.{kind}")
        error.status = {"timeout": 504, "too_long": 400}.get(kind, error.status)
        raise error

    def estimate(self, prompt: Prompt) -> tuple[int, int]:
        """Return the most tokens and micros that one completion can take. A model without a price adds none."""
        read, written = sizing.most_tokens(prompt), prompt.max_tokens or self.settings.max_output_tokens
        models = ((backend.prices, routed.model or backend.settings.model) for backend, routed in self.route(prompt))
        return read + written, max((prices.most_micros(model, read, written) for prices, model in models), default=0)

    def breaker_states(self) -> dict[str, int]:
        """Return the state of each provider's breaker: 0 is closed, 1 is open, and 2 is half-open."""
        return {backend.name: backend.breakers.state.value for backend in self.backends}

    async def preflight(self) -> list[str]:
        """Return the warnings for the start-up log."""
        found = await asyncio.gather(*map(_warnings, self.backends))
        return [warning for warnings in found for warning in warnings]

    async def close(self) -> None:
        for backend in self.backends:
            await backend.provider.close()

    def route(self, prompt: Prompt) -> list[tuple[Backend, Prompt]]:
        """Return the providers to ask, in order, each with the prompt as it is to be sent."""
        max_tokens = prompt.max_tokens or self.settings.max_output_tokens
        choices = self._choices(prompt)
        if prompt.priced_only and prompt.operation != "count_tokens":
            choices = _priced(choices)
        return [(backend, replace(prompt, model=model, max_tokens=max_tokens)) for backend, model in choices]

    def _choices(self, prompt: Prompt) -> list[tuple[Backend, str | None]]:
        able = [each for each in self.backends if not prompt.kinds or each.settings.kind in prompt.kinds]
        if prompt.operation == "embeddings":
            # The vectors of two models cannot be compared, so no other model may stand in.
            chosen = [each for each in able if prompt.model == each.settings.model]
            return [(backend, prompt.model) for backend in chosen or able]
        chosen = [each for each in able if prompt.model in (each.name, each.settings.model)]
        override = None if chosen else prompt.model
        ordered = chosen + [each for each in able if each not in chosen]
        if prompt.stored is not None and prompt.stored.model == prompt.model:
            # Another server would refuse the call, or answer without the history. Its other models can go on with it.
            urls = [each.settings.url for each in ordered if each.name == prompt.stored.provider]
            ordered = [each for each in ordered if each.settings.url in urls] or ordered
        return [(backend, override or backend.settings.model) for backend in ordered]


class _Failover:
    """One call to a model.

    The server's own calls have a `deadline`, which the attempts share, and the last provider may be asked twice.
    A relayed call has none. Its client does the retrying, and may have seen any chunk, so a reply that breaks off
    ends the call.
    """

    def __init__(
        self,
        route: Sequence[tuple[Backend, Prompt]],
        request: Request,
        agent_id: str,
        run_id: str,
        deadline: float | None,
    ) -> None:
        self.failures: list[tuple[str, ProviderFailure]] = []
        """Each provider that failed, by name."""
        self._route = route
        self._request = request
        self._agent_id = agent_id
        self._run_id = run_id
        self._deadline = deadline
        self._streamed = False

    async def run(self) -> Completion | None:
        """Return None if no provider answered."""
        for position, (backend, prompt) in enumerate(self._route, 1):
            is_last = not any(later.breakers.of(routed.model).admits for later, routed in self._route[position:])
            try:
                if is_last and self._deadline is not None:
                    return await self._ask_with_retry(backend, prompt)
                return await self._ask(backend, prompt, self._left_s() * _SHARE_BEFORE_A_FALLBACK)
            except ProviderFailure as failure:
                self.failures.append((backend.name, failure))
                if self._streamed and self._deadline is None:
                    break
        return None

    async def _ask(self, backend: Backend, prompt: Prompt, timeout_s: float) -> Completion:
        if timeout_s <= 0:
            raise ProviderFailure("timeout", "was not asked: no time was left")
        limit_s = None if self._deadline is None else timeout_s
        attempt = backend.attempt(prompt, agent_id=self._agent_id, run_id=self._run_id, timeout_s=limit_s)
        async with attempt as progress:
            try:
                reply = await self._request(backend, prompt, progress)
                progress.finish(reply)
            finally:
                self._streamed = progress.first_chunk_s is not None
        return Completion(
            text=reply.text,
            tool_calls=reply.tool_calls,
            provider=backend.name,
            model=prompt.model or backend.settings.model,
            finish_reason=reply.finish_reason,
            usage=reply.usage,
            cost_micros=progress.cost_micros,
            send_back=reply.send_back,
        )

    async def _ask_with_retry(self, backend: Backend, prompt: Prompt) -> Completion:
        """Ask once more if the first request was turned away before any work began."""
        try:
            return await self._ask(backend, prompt, self._left_s())
        except ProviderFailure as failure:
            pause, breaker = failure.retry_after_s, backend.breakers.of(prompt.model)
            if pause is None or pause > min(_LONGEST_RETRY_PAUSE_S, self._left_s() / 2) or not breaker.admits:
                raise
        await asyncio.sleep(pause)
        return await self._ask(backend, prompt, self._left_s())

    def _left_s(self) -> float:
        return math.inf if self._deadline is None else self._deadline - time.monotonic()


def _priced(choices: list[tuple[Backend, str | None]]) -> list[tuple[Backend, str | None]]:
    """Refuse a call whose first choice has no price, and leave out the fallbacks that have none."""
    priced = [(backend, model) for backend, model in choices if backend.has_known_cost(model)]
    if priced[:1] != choices[:1]:
        problem = "A cost budget is in force, and the model has no price."
        raise OverLimit(f"{problem} Add it to llm.prices, with rates of 0 if it is free.", rule="budget.unpriced")
    return priced


async def chat(backend: Backend, prompt: Prompt, progress: Progress) -> Reply:
    messages = [_for_provider(message, backend.name) for message in prompt.messages]
    return await backend.provider.chat(replace(prompt, messages=messages), progress.on_chunk)


def _for_provider(message: dict[str, Any], provider: str) -> dict[str, Any]:
    """Reasoning goes back only to the provider that wrote it. Another would refuse the fields."""
    own: dict[str, Any] = message.get(SEND_BACK, {}).get(provider, {})
    return {name: value for name, value in message.items() if name != SEND_BACK} | own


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
