"""One configured provider. Each attempt on it gets a circuit breaker, a deadline, a span and a price."""

import asyncio
import hashlib
import re
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import msgspec
from msgspec.structs import replace
from opentelemetry.trace import SpanKind

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm import sizing
from genie_mesh.core.llm.breaker import Breakers
from genie_mesh.core.llm.prices import Prices
from genie_mesh.core.llm.provider import Provider, ProviderFailure, Reply
from genie_mesh.core.llm.settings import LlmSettings, ProviderSettings
from genie_mesh.core.llm.stream_meter import StreamMeter
from genie_mesh.core.llm.types import CANCELLED, OTHER_MODEL, Attempt, Prompt, Usage
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, EventName, SpanName
from genie_mesh.core.telemetry.tracing import Span, Tracer

_MAX_CAPTURED_CHARACTERS = 16_384
_MODEL_NAME = re.compile(r"[\w.:/@+-]{1,128}", re.ASCII)


class Progress:
    """What the code inside an attempt has learnt so far."""

    def __init__(self, prices: Prices, model: str) -> None:
        self.started = time.perf_counter()
        self.first_chunk_s: float | None = None
        self.chunks = 0
        self.reply: Reply | None = None
        self.cost_micros: int | None = None
        self.extend_deadline: Callable[[], None] = lambda: None
        self.streams = True
        """False if the reply was asked for in one piece, so that nothing shows how far the model got."""
        self.meter: StreamMeter | None = None
        """Set once a provider has accepted a relayed request for a stream."""
        self._prices = prices
        self._model = model

    def on_chunk(self) -> None:
        self.extend_deadline()
        self.chunks += 1
        if self.first_chunk_s is None:
            self.first_chunk_s = time.perf_counter() - self.started

    @property
    def usage(self) -> Usage:
        return self.reply.usage if self.reply else Usage()

    @property
    def model(self) -> str:
        """The model that answered, or else the one that was asked for."""
        answered = self.reply.model if self.reply else None
        return answered if isinstance(answered, str) and answered else self._model

    def finish(self, reply: Reply) -> None:
        self.reply = reply
        self.cost_micros = self.cost_of(reply.usage)

    def cost_of(self, usage: Usage) -> int | None:
        answered = self.reply.model if self.reply else None
        return self._prices.cost_micros(usage, self._model, answered if isinstance(answered, str) else None)

    def usage_so_far(self, prompt: Prompt) -> Usage:
        """Estimate the usage of a stream that was cut. Without a meter, each chunk counts as one token."""
        usage = self.meter.usage() if self.meter else Usage(None, self.chunks)
        if usage.input_tokens:
            return usage
        stored = prompt.stored.tokens if prompt.stored else 0
        return replace(usage, input_tokens=sizing.likely_tokens(prompt) + stored)


class Backend:
    def __init__(
        self,
        name: str,
        settings: ProviderSettings,
        llm: LlmSettings,
        tracer: Tracer,
        clock: Clock,
        mask: Callable[[str], str],
        attempts: Signal[Attempt],
    ) -> None:
        self.name = name
        self.settings = settings
        self.breakers = Breakers(settings.model, llm.breaker, clock)
        self.provider = _provider(settings)
        self.prices = Prices(llm, clock, settings)
        self._llm = llm
        self._tracer = tracer
        self._mask = mask
        self._attempts = attempts

    def has_known_cost(self, model: str | None) -> bool:
        """An operator who configures a model and gives it no price says that it is free. A caller cannot say so."""
        return model is None or model == self.settings.model or self.prices.of(model) is not None

    @asynccontextmanager
    async def attempt(
        self, prompt: Prompt, *, agent_id: str, run_id: str, timeout_s: float | None
    ) -> AsyncIterator[Progress]:
        """Guard the request that the block makes. The block calls `finish` or raises `ProviderFailure`.

        `timeout_s` is None for a relayed call, which may go on for as long as chunks come.
        """
        model = prompt.model or self.settings.model
        breaker, silence_s = self.breakers.of(model), self._llm.timeout_s
        if not breaker.admits:
            raise ProviderFailure("breaker_open", "is not being called: its circuit breaker is open")
        overall_s = max(self._llm.stream_timeout_s, silence_s) if timeout_s is None else min(timeout_s, silence_s)
        progress = Progress(self.prices, model)
        error: str | None = None
        healthy: bool | None = None
        with self._tracer.span(SpanName.LLM, kind=SpanKind.CLIENT) as span:
            if span.recording:
                span.set({Attr.AGENT_ID: agent_id, Attr.RUN_ID: run_id, Attr.REQUEST_MODEL: self.shown(model)})
                self._describe_request(span, prompt)
            probe = breaker.enter()
            try:
                self._require_room(prompt)
                async with _deadline(overall_s, silence_s) as progress.extend_deadline:
                    yield progress
                healthy = True
            except ProviderFailure as failure:
                error, healthy = failure.kind, (False if failure.provider_at_fault else None)
                failed = failure
            except BaseException as interruption:
                error = "internal" if isinstance(interruption, Exception) else CANCELLED
                raise
            finally:
                # Counting has a rate limit of its own, and works while the model is down.
                breaker.leave(probe, None if prompt.operation == "count_tokens" else healthy)
                _describe_outcome(span, progress, error, self.shown)
                self._attempts.emit(
                    Attempt(
                        provider=self.name,
                        model=model,
                        agent_id=agent_id,
                        run_id=run_id,
                        duration_s=time.perf_counter() - progress.started,
                        first_chunk_s=progress.first_chunk_s,
                        usage=progress.usage,
                        cost_micros=progress.cost_micros,
                        error=error,
                        trace=span.context,
                    )
                )
        if error is not None:
            # The span would record a failure that was raised inside it by the name of its class, and not by its kind.
            raise failed

    def shown(self, model: str) -> str:
        """A caller can send any text as the model, and a provider may repeat it. Only what is a name is kept."""
        if model == self.settings.model or model in self._llm.prices:
            return model
        return self._mask(model) if _MODEL_NAME.fullmatch(model) else OTHER_MODEL

    def _require_room(self, prompt: Prompt) -> None:
        # The window is that of the chat model, and the texts of a batch are embedded one by one.
        window = self.settings.window if prompt.operation == "chat" else None
        if window and (needed := sizing.likely_tokens(prompt) + (prompt.max_tokens or 0)) > window:
            detail = f"has a context_window of {window} tokens, and prompt and reply need about {needed}"
            raise ProviderFailure("too_long", detail, provider_at_fault=False)

    def _describe_request(self, span: Span, prompt: Prompt) -> None:
        content = sizing.encoded(prompt)
        span.set(
            {
                Attr.OPERATION: "chat",
                Attr.PROVIDER: self.settings.kind,
                Attr.PROVIDER_ID: self.name,
                Attr.MAX_TOKENS: prompt.max_tokens,
                Attr.TEMPERATURE: prompt.temperature,
                Attr.PROMPT_HASH: hashlib.sha256(content).hexdigest(),
                Attr.PROMPT_LENGTH: len(content),
            }
        )
        if self._llm.capture_prompts:
            masked = msgspec.json.encode(_masked(prompt.messages, self._mask)).decode()
            span.event(EventName.PROMPT, {Attr.INPUT_MESSAGES: masked[:_MAX_CAPTURED_CHARACTERS]})


def _masked(value: object, mask: Callable[[str], str]) -> object:
    """Mask each string before it is encoded, since an escape such as `\\n` would join the next word and hide it."""
    if isinstance(value, dict):
        return {key: _masked(item, mask) for key, item in value.items()}
    if isinstance(value, list):
        return [_masked(item, mask) for item in value]
    return None if value is None else mask(str(value))


def _describe_outcome(span: Span, progress: Progress, error: str | None, shown: Callable[[str], str]) -> None:
    if not span.recording:
        return
    if error is not None:
        span.fail(error)
    span.set({Attr.FIRST_CHUNK: progress.first_chunk_s})
    if reply := progress.reply:
        span.set(
            {
                Attr.RESPONSE_MODEL: shown(reply.model) if isinstance(reply.model, str) else None,
                Attr.FINISH_REASONS: [reply.finish_reason] if reply.finish_reason else None,
                Attr.INPUT_TOKENS: reply.usage.input_tokens,
                Attr.OUTPUT_TOKENS: reply.usage.output_tokens,
                Attr.REASONING_TOKENS: reply.usage.reasoning_tokens,
                Attr.COST_MICROS: progress.cost_micros,
            }
        )


def _provider(settings: ProviderSettings) -> Provider:
    # Imported here, so that a server pays only for the clients that it uses.
    if settings.kind == "ollama":
        from genie_mesh.core.llm.ollama import OllamaProvider

        return OllamaProvider(settings)
    if settings.kind == "anthropic":
        from genie_mesh.core.llm.anthropic import AnthropicProvider

        return AnthropicProvider(settings)
    from genie_mesh.core.llm.openai import OpenAiProvider

    return OpenAiProvider(settings)


@asynccontextmanager
async def _deadline(overall_s: float, silence_s: float) -> AsyncIterator[Callable[[], None]]:
    """Yield a function to call for each chunk. The block ends after `silence_s` without one, or after `overall_s`."""
    now = asyncio.get_running_loop().time
    end = now() + overall_s

    def extend() -> None:
        if not timeout.expired():
            timeout.reschedule(min(end, now() + silence_s))

    try:
        async with asyncio.timeout(None) as timeout:
            extend()
            yield extend
    except TimeoutError:
        detail = f"did not finish in {overall_s:.4g}" if timeout.when() == end else f"sent nothing for {silence_s:.4g}"
        raise ProviderFailure("timeout", f"{detail} s") from None
