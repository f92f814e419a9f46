"""Applies kill switches and budgets to every model call."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, nullcontext
from typing import NamedTuple

from msgspec.structs import replace

from genie_mesh.core.llm.backend import Backend, Progress
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.router import Llm, Request, chat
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
    """The usage of one request to a provider."""

    run: RunHeader
    provider: str
    model: str
    """The model that answered, or else the one that was asked for. It is safe to store."""
    usage: Usage
    cost_micros: int | None
    estimated: bool = False


class Bill:
    """Follows the attempts of one model call. Until it is settled, the call is charged the most that it could take."""

    def __init__(self, run: RunHeader, amounts: Amounts, charged: Signal[Charge]) -> None:
        self._run = run
        self._amounts = amounts
        self._charged = charged
        self._attempts: list[tuple[Backend, Prompt, Progress]] = []

    def following(self, request: Request) -> Request:
        async def attempt(backend: Backend, routed: Prompt, progress: Progress) -> Reply:
            self._attempts.append((backend, routed, progress))
            return await request(backend, routed, progress)

        return attempt

    def settle(self, *, interrupted: bool) -> None:
        """Charge an answer as reported, and a stream that was cut for its prompt and what arrived.

        A request that was turned away is free. If nothing shows what a request took, the whole reservation is kept.
        """
        charges, is_known = [], True
        for backend, prompt, progress in self._attempts:
            provider, model = backend.name, backend.shown(progress.model)
            was_waiting = interrupted and progress is self._attempts[-1][2]
            if progress.reply is not None:
                usage = progress.usage
                charges.append(Charge(self._run, provider, model, usage, progress.cost_micros))
                is_known = usage.input_tokens is not None and usage.output_tokens is not None
            elif progress.chunks or progress.meter or (was_waiting and progress.streams):
                usage = progress.usage_so_far(prompt)
                charges.append(Charge(self._run, provider, model, usage, progress.cost_of(usage), estimated=True))
            elif was_waiting:
                is_known = False
        if is_known:
            tokens = sum((each.usage.input_tokens or 0) + (each.usage.output_tokens or 0) for each in charges)
            self._amounts.update({"tokens": tokens, "cost_micros": sum(each.cost_micros or 0 for each in charges)})
        for charge in charges:
            self._charged.emit(charge)


class Models:
    def __init__(self, llm: Llm, switches: KillSwitches, budgets: Budgets) -> None:
        self.llm = llm
        self.asking: Signal[Asking] = Signal()
        self.charged: Signal[Charge] = Signal()
        self.failed: Signal[AgentOutcome] = Signal()
        """Emitted when a provider fails a relayed call. On the bus, the agent's turn reports the failure instead."""
        self._switches = switches
        self._budgets = budgets

    def output_limit(self, run: RunHeader) -> int | None:
        return self.llm.settings.max_output_tokens if self._budgets.applies_to(run) else None

    async def complete(self, prompt: Prompt, agent_id: str, run: RunHeader, timeout_s: float) -> Completion:
        if not self.llm.configured:
            raise LlmUnavailable("No LLM is configured: add one to llm.providers.")
        prompt = replace(prompt, priced_only=self._budgets.limits_cost(run))
        async with self._metered(prompt, run) as bill:
            self.asking.emit(Asking(run.id, agent_id, prompt))
            return await self.llm.complete(
                prompt, agent_id=agent_id, run_id=run.id, timeout_s=timeout_s, request=bill.following(chat)
            )

    async def relay(
        self, prompt: Prompt, request: Request, agent_id: str, run: RunHeader, away: AbstractAsyncContextManager[None]
    ) -> Completion:
        """Forward a client's call. The provider is awaited inside `away`, and the run's totals change after that."""
        prompt = replace(prompt, priced_only=self._budgets.limits_cost(run))
        try:
            async with self._metered(prompt, run) as bill, away:
                return await self.llm.relay(prompt, bill.following(request), agent_id=agent_id, run_id=run.id)
        except (LlmUnavailable, UpstreamRefused) as error:
            if _is_providers_fault(error):
                self.failed.emit(AgentOutcome(agent_id, "provider_failure"))
            raise

    @asynccontextmanager
    async def _metered(self, prompt: Prompt, run: RunHeader) -> AsyncIterator[Bill]:
        async with self._switches.guard(scopes.LLM), self._reserved(prompt, run) as amounts:
            bill = Bill(run, amounts, self.charged)
            try:
                yield bill
            except BaseException as error:
                bill.settle(interrupted=not isinstance(error, (LlmUnavailable, UpstreamRefused)))
                raise
            bill.settle(interrupted=False)

    def _reserved(self, prompt: Prompt, run: RunHeader) -> AbstractAsyncContextManager[Amounts]:
        if not self._budgets.applies_to(run):
            return nullcontext({})
        tokens, cost_micros = self.llm.estimate(prompt)
        return self._budgets.reserve(run, {"tokens": tokens, "cost_micros": cost_micros})


def _is_providers_fault(error: LlmUnavailable | UpstreamRefused) -> bool:
    if isinstance(error, UpstreamRefused):
        return error.provider_at_fault
    return error.status >= 500
