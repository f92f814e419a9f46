"""The only way to a model: past the kill switch and the budgets."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import NamedTuple

from genie_mesh.core.llm.router import Llm
from genie_mesh.core.llm.types import Completion, LlmUnavailable, Prompt, Usage
from genie_mesh.core.signal import Signal
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.budgets import Amounts, Budgets
from genie_mesh.governance.controls.switches import Switchboard
from genie_mesh.governance.gate.run import RunHeader


class Asking(NamedTuple):
    run_id: str
    agent_id: str
    prompt: Prompt


class Charge(NamedTuple):
    """What one answered call took."""

    run: RunHeader
    provider: str
    usage: Usage
    cost_micros: int | None


class Bill:
    """Until it is told otherwise, a call is charged the most that it could have taken."""

    def __init__(self, amounts: Amounts) -> None:
        self._amounts = amounts

    def settle(self, usage: Usage, cost_micros: int | None) -> None:
        if usage.input_tokens is not None and usage.output_tokens is not None:
            self._amounts.update({"tokens": usage.input_tokens + usage.output_tokens, "cost_micros": cost_micros or 0})

    def waive(self) -> None:
        self._amounts.update({"tokens": 0, "cost_micros": 0})


class Models:
    def __init__(self, llm: Llm, switches: Switchboard, budgets: Budgets) -> None:
        self.llm = llm
        self.asking: Signal[Asking] = Signal()
        self.charged: Signal[Charge] = Signal()
        self._switches = switches
        self._budgets = budgets

    async def complete(self, prompt: Prompt, agent_id: str, run: RunHeader, timeout_s: float) -> Completion:
        if not self.llm.configured:
            raise LlmUnavailable("No LLM is configured: add one to llm.providers.")
        async with self.metered(prompt, run) as bill:
            self.asking.emit(Asking(run.id, agent_id, prompt))
            try:
                completion = await self.llm.complete(prompt, agent_id=agent_id, run_id=run.id, timeout_s=timeout_s)
            except LlmUnavailable:
                bill.waive()
                raise
            bill.settle(completion.usage, completion.cost_micros)
        self.charged.emit(Charge(run, completion.provider, completion.usage, completion.cost_micros))
        return completion

    @asynccontextmanager
    async def metered(self, prompt: Prompt, run: RunHeader) -> AsyncIterator[Bill]:
        async with self._switches.guard(scopes.LLM):
            if not self._budgets.in_force:
                yield Bill({})
                return
            tokens, cost_micros = self.llm.estimate(prompt)
            async with self._budgets.reserve(run, {"tokens": tokens, "cost_micros": cost_micros}) as amounts:
                yield Bill(amounts)
