"""The prices that ship in the package `genai-prices`. Its updater is never started, so nothing is fetched."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import lru_cache

import genai_prices
from genai_prices.data import providers
from genai_prices.types import ModelInfo, Provider

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm.types import Usage

_MAX_NAME_CHARS = 256
_REMEMBERED_NAMES = 1024


@dataclass
class ListedPrice:
    model: ModelInfo
    seller: Provider
    clock: Clock

    def micros(self, usage: Usage) -> int:
        counts = genai_prices.Usage(
            input_tokens=usage.input_tokens,
            output_tokens=usage.output_tokens,
            cache_read_tokens=usage.cached_tokens,
            cache_write_tokens=usage.cache_write_tokens,
            cache_write_1h_tokens=usage.cache_write_1h_tokens,
            web_searches=usage.web_searches,
            storage_searches=usage.file_searches,
        )
        # OpenAI's name for the tier is `service_tier`, and Anthropic's is `speed`.
        tier = dict.fromkeys(("service_tier", "speed"), usage.tier) if usage.tier else None
        now = datetime.fromtimestamp(self.clock(), UTC)
        price = self.model.calc_price(counts, self.seller, genai_request_timestamp=now, price_context=tier)
        return round(price.total_price * 1_000_000)


class PriceList:
    """The prices of the seller at an address. At any other address, those of the model's maker."""

    def __init__(self, url: str | None, clock: Clock) -> None:
        self._seller = next((each for each in providers if url and re.match(each.api_pattern, url)), None)
        self._clock = clock
        # The package's own look-up remembers every name for good, and callers choose the names.
        self._find = lru_cache(_REMEMBERED_NAMES)(self._look_up)

    def find(self, model: str) -> ListedPrice | None:
        return self._find(model.lower()) if len(model) <= _MAX_NAME_CHARS else None

    def _look_up(self, name: str) -> ListedPrice | None:
        makers = (each for each in providers if each.model_match and each.model_match.is_match(name))
        seller = self._seller or next(makers, None)
        model = seller.find_model(name, all_providers=providers) if seller else None
        return ListedPrice(model, seller, self._clock) if seller and model else None
