"""Applies kill switches and budgets to every model call."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import NamedTuple

from msgspec.structs import replace

from genie_mesh.core.llm import sizing
from genie_mesh.core.llm.backend import Backend, Progress
from genie_mesh.core.llm.failover import Request
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.router import Llm
from genie_mesh.core.llm.types import Completion, LlmUnavailable, Prompt, UpstreamRefused, Usage
from genie_mesh.core.signal import Signal
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.budgets import Amounts, Budgets
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.outcomes import AgentOutcome
from genie_mesh.governance.model.run import RunHeader


class Asking(NamedTuple):
    run_id: str
    agent_id: str
    prompt: Prompt


class Charge(NamedTuple):
    """The usage of one model call that was answered."""

    run: RunHeader
    provider: str
    usage: Usage
    cost_micros: int | None
    estimated: bool = False


class Bill:
    """Until it is settled or waived, a call is charged the most that it could have taken."""

    def __init__(self, run: RunHeader, amounts: Amounts, charged: Signal[Charge]) -> None:
        self._run = run
        self._amounts = amounts
        self._charged = charged

    def settle(self, provider: str, usage: Usage, cost_micros: int | None) -> None:
        if usage.input_tokens is not None and usage.output_tokens is not None:
            self._amounts.update({"tokens": usage.input_tokens + usage.output_tokens, "cost_micros": cost_micros or 0})
        self._charged.emit(Charge(self._run, provider, usage, cost_micros))

    def estimate(self, provider: str, usage: Usage, cost_micros: int | None) -> None:
        """Add a guess to the run's totals. A budget must not depend on a guess, so it keeps the full charge."""
        self._charged.emit(Charge(self._run, provider, usage, cost_micros, estimated=True))

    def waive(self) -> None:
        self._amounts.update({"tokens": 0, "cost_micros": 0})


class Models:
    def __init__(self, llm: Llm, switches: KillSwitches, budgets: Budgets) -> None:
        self.llm = llm
        self.asking: Signal[Asking] = Signal()
        self.charged: Signal[Charge] = Signal()
        self.failed: Signal[AgentOutcome] = Signal()
        """A provider failed a relayed call. On the bus, the agent's turn reports that."""
        self._switches = switches
        self._budgets = budgets

    @property
    def output_limit(self) -> int | None:
        return self.llm.settings.max_output_tokens if self._budgets.in_force else None

    async def complete(self, prompt: Prompt, agent_id: str, run: RunHeader, timeout_s: float) -> Completion:
        if not self.llm.configured:
            raise LlmUnavailable("No LLM is configured: add one to llm.providers.")
        prompt = replace(prompt, priced_only=self._budgets.limits_cost)
        async with self._metered(prompt, run) as bill:
            self.asking.emit(Asking(run.id, agent_id, prompt))
            try:
                completion = await self.llm.complete(prompt, agent_id=agent_id, run_id=run.id, timeout_s=timeout_s)
            except LlmUnavailable:
                bill.waive()
                raise
            bill.settle(completion.provider, completion.usage, completion.cost_micros)
        return completion

    async def relay(
        self, prompt: Prompt, request: Request, agent_id: str, run: RunHeader, away: AbstractAsyncContextManager[None]
    ) -> Completion:
        """Forward a client's call. `away` encloses the wait, and the run's totals change only after it."""
        prompt = replace(prompt, priced_only=self._budgets.limits_cost)
        attempts: list[tuple[str, Progress]] = []

        async def attempt(backend: Backend, routed: Prompt, progress: Progress) -> Reply:
            attempts.append((backend.name, progress))
            return await request(backend, routed, progress)

        async with self._metered(prompt, run) as bill:
            try:
                async with away:
                    completion = await self.llm.relay(prompt, attempt, agent_id=agent_id, run_id=run.id)
            except BaseException as error:
                if attempts and attempts[-1][1].chunks:
                    # The stream was cut, so its usage never came. A chunk holds about one token.
                    provider, progress = attempts[-1]
                    usage = Usage(sizing.likely_tokens(prompt), progress.chunks)
                    bill.estimate(provider, usage, progress.cost_of(usage))
                elif isinstance(error, (LlmUnavailable, UpstreamRefused)) or not attempts:
                    bill.waive()
                if _is_providers_fault(error):
                    self.failed.emit(AgentOutcome(agent_id, "provider_failure"))
                raise
            bill.settle(completion.provider, completion.usage, completion.cost_micros)
        return completion

    @asynccontextmanager
    async def _metered(self, prompt: Prompt, run: RunHeader) -> AsyncIterator[Bill]:
        async with self._switches.guard(scopes.LLM):
            if not self._budgets.in_force:
                yield Bill(run, {}, self.charged)
                return
            tokens, cost_micros = self.llm.estimate(prompt)
            async with self._budgets.reserve(run, {"tokens": tokens, "cost_micros": cost_micros}) as amounts:
                yield Bill(run, amounts, self.charged)


def _is_providers_fault(error: BaseException) -> bool:
    if isinstance(error, UpstreamRefused):
        return error.provider_at_fault
    return isinstance(error, LlmUnavailable) and error.status >= 500
