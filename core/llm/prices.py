"""What a model call costs, by the operator's prices or by a published price list."""

from collections.abc import Mapping
from typing import Protocol

from genie_mesh.core.clock import Clock
from genie_mesh.core.llm.settings import LlmSettings, Price, ProviderSettings, price_of
from genie_mesh.core.llm.types import Usage


class Tariff(Protocol):
    """The prices of one model."""

    def micros(self, usage: Usage) -> int: ...


class Prices:
    """The prices at one provider, or with no provider those of a call that was made elsewhere."""

    def __init__(self, llm: LlmSettings, clock: Clock, provider: ProviderSettings | None = None) -> None:
        self._own: Mapping[str, Price] = llm.prices
        self._list = None
        # Ollama runs open models on the operator's own machine, where their makers' prices do not apply.
        if llm.price_list and not (provider and provider.kind == "ollama"):
            # The list takes about a second to import.
            from genie_mesh.core.llm.price_list import PriceList

            self._list = PriceList(provider.url if provider else None, clock)

    def of(self, model: str) -> Tariff | None:
        return price_of(model, self._own) or self._listed(model)

    def cost_micros(self, usage: Usage, requested: str, answered: str | None = None) -> int | None:
        """None if the usage is unknown, or if a model has no price."""
        if usage.input_tokens is None or usage.output_tokens is None:
            return None
        total = 0
        for part in usage.parts or (usage,):
            tariff = self._tariff(requested, part.model or answered or requested)
            if tariff is None:
                return None
            total += tariff.micros(part)
        return total

    def most_micros(self, model: str, input_tokens: int, output_tokens: int) -> int:
        """The cost at the standard tier, if the whole prompt is charged at the highest of its rates."""
        if (tariff := self.of(model)) is None:
            return 0
        whole = input_tokens
        ways = [(0, 0, 0), (whole, 0, 0), (0, whole, 0), (0, whole, whole)]
        return max(tariff.micros(Usage(input_tokens, output_tokens, None, *cache)) for cache in ways)

    def _tariff(self, requested: str, answered: str) -> Tariff | None:
        """The operator may price a model under an alias. That price holds unless another model is known to have run."""
        if own := price_of(answered, self._own):
            return own
        asked_for, ran = self._listed(requested), self._listed(answered)
        if asked_for and ran and asked_for != ran:
            return ran
        return price_of(requested, self._own) or ran or asked_for

    def _listed(self, model: str) -> Tariff | None:
        return self._list.find(model) if self._list else None
