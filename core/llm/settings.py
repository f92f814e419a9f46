"""The `llm` block of the settings."""

import os
import re
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Annotated, Literal
from urllib.parse import urlsplit, urlunsplit

from msgspec import Meta

from genie_mesh.core.llm.types import Usage
from genie_mesh.core.section import Count, Name, Seconds, Section

Rate = Annotated[float, Meta(ge=0, le=1e9)]

_OLLAMA_WINDOW = 8192
_ANTHROPIC_VERSION = "2023-06-01"
_EXAMPLE_URLS = {"openai": "http://127.0.0.1:8000/v1", "anthropic": "https://api.anthropic.com"}
_SNAPSHOT = re.compile(r"[-@:](latest|\d{2,}(-\d+)+|\d{3,})")


class ProviderSettings(Section, frozen=True):
    kind: Literal["ollama", "openai", "anthropic"]
    """The API that the provider speaks."""
    model: Name
    """The name of the provider's default model."""
    url: str | None = None
    """For `openai`, the address before `/chat/completions`, and for `anthropic` the one before `/v1`.
    For `ollama` it defaults to `OLLAMA_HOST`. A query is sent with every request."""
    api_key_env: Annotated[str, Meta(pattern=r"^[A-Za-z_][A-Za-z0-9_]*\Z")] | None = None
    """The environment variable that holds the key."""
    name: Name | None = None
    """The provider's name in spans, metrics and agents' settings.

    The default is its kind, numbered if that is taken.
    """
    context_window: Count | None = None
    """The model's context window in tokens.

    A prompt that does not fit goes to the next provider. For Ollama, the default is 8192.
    """
    max_tokens_field: Literal["max_tokens", "max_completion_tokens"] = "max_tokens"
    """The request field that limits the output of an `openai` provider.

    OpenAI's reasoning models need `max_completion_tokens`.
    """
    api_key_header: Annotated[str, Meta(pattern=r"^[A-Za-z][A-Za-z0-9_-]*\Z")] | None = None
    """The header that carries the key. Only `authorization` gets the prefix `Bearer`."""

    def __post_init__(self) -> None:
        if self.url is None:
            if example := _EXAMPLE_URLS.get(self.kind):
                raise ValueError(f"an {self.kind} provider needs a url, such as {example}")
            return
        parts = urlsplit(self.url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError("a provider's url must start with http:// or https:// and name a host")
        if parts.username or parts.password:
            raise ValueError("a provider's url must hold no credentials: use api_key_env")

    def endpoint(self, path: str) -> str:
        """Return the address of a route such as `embeddings`. Ollama serves OpenAI's API under `/v1`."""
        parts, version = urlsplit(self._address), "" if self.kind == "openai" else "/v1"
        return urlunsplit(parts._replace(path=f"{parts.path.rstrip('/')}{version}/{path}", fragment=""))

    @property
    def key_header(self) -> str:
        return (self.api_key_header or ("x-api-key" if self.kind == "anthropic" else "authorization")).lower()

    @property
    def default_headers(self) -> dict[str, str]:
        """What every request carries, unless a proxied client sent a value of its own."""
        version = {"anthropic-version": _ANTHROPIC_VERSION} if self.kind == "anthropic" else {}
        return {"content-type": "application/json"} | version

    @property
    def _address(self) -> str:
        host = self.url or os.environ.get("OLLAMA_HOST", "").strip() or "127.0.0.1"
        if "://" not in host:
            host = f"http://{host}" if ":" in host else f"http://{host}:11434"
        return host

    @property
    def window(self) -> int | None:
        """Ollama always gets one, since it cuts a longer prompt without saying so."""
        return self.context_window or (_OLLAMA_WINDOW if self.kind == "ollama" else None)


class TokenRates(Section, frozen=True):
    """Currency units per million tokens, which is also micros per token."""

    input: Rate
    """The price of a million prompt tokens."""
    output: Rate
    """The price of a million output tokens."""
    cached_input: Rate | None = None
    """The price of a million prompt tokens read from the provider's cache. The default is `input`."""
    cache_write: Rate | None = None
    """The price of a million prompt tokens written to the provider's cache. The default is `input`."""
    cache_write_1h: Rate | None = None
    """The price of a million prompt tokens written to the cache for an hour. The default is `cache_write`."""

    def for_tokens(self, usage: Usage) -> float:
        cached = self.input if self.cached_input is None else self.cached_input
        write = self.input if self.cache_write is None else self.cache_write
        write_1h = write if self.cache_write_1h is None else self.cache_write_1h
        return (
            ((usage.input_tokens or 0) - usage.cached_tokens - usage.cache_write_tokens) * self.input
            + usage.cached_tokens * cached
            + (usage.cache_write_tokens - usage.cache_write_1h_tokens) * write
            + usage.cache_write_1h_tokens * write_1h
            + (usage.output_tokens or 0) * self.output
        )


class LongContextRates(TokenRates, frozen=True):
    above: Count = 200_000
    """The number of prompt tokens above which these prices apply to the whole call."""


class Price(TokenRates, frozen=True):
    long_context: LongContextRates | None = None
    """The prices of a call with a long prompt."""
    tiers: dict[str, Rate] = {}
    """The factor on the token prices for each service tier that a reply can name, such as `priority: 2`."""
    web_search: Rate = 0
    """The price of a thousand web searches that the provider runs."""
    file_search: Rate = 0
    """The price of a thousand file searches that the provider runs."""

    def micros(self, usage: Usage) -> int:
        long = self.long_context
        rates = long if long and (usage.input_tokens or 0) > long.above else self
        searches = usage.web_searches * self.web_search + usage.file_searches * self.file_search
        return round(rates.for_tokens(usage) * self.tiers.get(usage.tier or "", 1) + searches * 1000)


def price_of(model: str, prices: Mapping[str, Price]) -> Price | None:
    """A dated name has the price of its longest priced prefix. `m-pro` is another model than `m`, so it has none."""
    if model in prices:
        return prices[model]
    prefixes = [name for name in prices if model.startswith(name) and _SNAPSHOT.fullmatch(model, len(name))]
    return prices[max(prefixes, key=len)] if prefixes else None


class BreakerSettings(Section, frozen=True):
    failures: Count = 5
    """Failures in a row that open the breaker of one model at one provider."""
    probe_after_s: Seconds = 60
    """How long the breaker stays open before one request may try the model again."""


class LlmSettings(Section, frozen=True):
    timeout_s: Seconds = 60
    """The longest that one attempt may take. For a relayed stream, the longest that it may be silent."""
    stream_timeout_s: Seconds = 3600
    """The longest that a relayed stream may take in all. A larger `timeout_s` raises it."""
    providers: list[ProviderSettings] = []
    """The providers, in the order in which they are tried."""
    prices: dict[str, Price] = {}
    """The price of each model, by model name. Costs and cost budgets use these prices."""
    price_list: Literal["genai-prices"] | None = None
    """Published prices in US dollars, for the models that `prices` leaves out. It needs the extra `prices`."""
    breaker: BreakerSettings = BreakerSettings()
    """The circuit breaker, which stops calls to a model that keeps failing."""
    max_output_tokens: Count = 1024
    """The output limit for prompts that set no limit of their own."""
    capture_prompts: bool = False
    """True if the span of each model call records the masked prompt as an event."""

    def __post_init__(self) -> None:
        if self.price_list and find_spec("genai_prices") is None:
            raise ValueError("`llm.price_list` needs the extra `prices`: install genie-mesh[prices]")
        names = [provider.name for provider in self.providers if provider.name]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two providers are named {name!r}")

    def named_providers(self) -> dict[str, ProviderSettings]:
        """In order. The unnamed are called `openai`, `openai-2` and so on."""
        taken = {provider.name for provider in self.providers}
        named: dict[str, ProviderSettings] = {}
        for provider in self.providers:
            name, number = provider.name or provider.kind, 1
            while provider.name is None and name in taken:
                number += 1
                name = f"{provider.kind}-{number}"
            taken.add(name)
            named[name] = provider
        return named
