"""Works through the running experiments, which take turns by pages of their datasets."""

import asyncio
from collections.abc import Awaitable, Callable

from genie_mesh.agents.experiments.trials import Halted, Trials
from genie_mesh.core.teams import in_team
from genie_mesh.eval.datasets.datasets import Datasets
from genie_mesh.eval.experiments.experiments import Experiments, Plan
from genie_mesh.governance.model.caller import SYSTEM

_ITEMS_PER_WORKER = 8


class Runner:
    """All progress is in the database, so a new leader continues where the previous one stopped."""

    def __init__(
        self, experiments: Experiments, datasets: Datasets, trials: Trials, leads: Callable[[], Awaitable[bool]]
    ) -> None:
        self._experiments = experiments
        self._datasets = datasets
        self._trials = trials
        self._leads = leads

    async def work(self) -> None:
        while running := await self._experiments.running():
            for plan, cursor in running:
                if not await self._leads():
                    return
                with in_team(plan.caller.team):
                    await self._work_on_page(plan, cursor)

    async def _work_on_page(self, plan: Plan, cursor: str | None) -> None:
        page = await self._datasets.page(plan.dataset, plan.concurrency * _ITEMS_PER_WORKER, cursor)
        finished = await self._experiments.finished_among(plan, [item.id for item in page.items])
        waiting = (item for item in page.items if item.id not in finished)

        async def work() -> bool:
            """Return false if an item was left undone."""
            for item in waiting:
                if (await self._experiments.read(plan.name)).status != "running":
                    return False
                try:
                    result = await self._trials.run(plan, item)
                except Halted as halted:
                    await self._experiments.stop(plan.name, SYSTEM.subject, str(halted))
                    return False
                if result is not None:
                    await self._experiments.add(plan, result, item.run_id)
            return True

        outcomes = await asyncio.gather(*(work() for _ in range(plan.concurrency)), return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, BaseException):
                raise outcome
        if all(outcomes):
            await self._experiments.turn_page(plan, page.next)
