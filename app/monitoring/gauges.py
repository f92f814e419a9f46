"""Gauges, read on the event loop just before they are exported."""

import asyncio
import resource
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from genie_mesh.core.errors import Unavailable
from genie_mesh.core.telemetry.metrics import MAX_LABEL_VALUES
from genie_mesh.core.telemetry.names import Metric
from genie_mesh.eval.calibration import results
from genie_mesh.governance.controls import scopes

if TYPE_CHECKING:
    from genie_mesh.app.services import Services

_LAG_PROBE_S = 0.1
_LAG_WINDOW_S = 15


class Gauges:
    def __init__(self, services: "Services") -> None:
        self.active_requests = 0
        self._services = services
        self._started_at = services.clock()
        self._lags_s: deque[float] = deque([0.0], maxlen=round(_LAG_WINDOW_S / _LAG_PROBE_S))

    async def watch_lag(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            due = loop.time() + _LAG_PROBE_S
            await asyncio.sleep(_LAG_PROBE_S)
            self._lags_s.append(max(0.0, loop.time() - due))

    async def refresh(self) -> None:
        self._process()
        self._controls()
        self._audit()
        self._judge()
        # Without its database the server must still say so.
        with suppress(Unavailable):
            await self._stored()

    async def _stored(self) -> None:
        services, slo, put = self._services, self._services.slo, self._services.metrics.set
        count, oldest = await services.desk.waiting()
        put(Metric.APPROVALS, count)
        put(Metric.APPROVAL_AGE, services.clock() - oldest if oldest else 0)
        put(Metric.BUDGET, await services.budgets.remaining_today())
        reports = [await slo.report(objective) for objective in slo.objectives]
        put(Metric.SLO_BUDGET, {(each.name,): each.error_budget for each in reports})
        put(Metric.SLO_REMAINING, {(each.name,): each.error_budget_remaining for each in reports})
        put(Metric.SLO_BURN, {(each.name, span): rate for each in reports for span, rate in each.burn_rates.items()})

    def _process(self) -> None:
        put = self._services.metrics.set
        put(Metric.HTTP_ACTIVE, self.active_requests)
        put(Metric.MEMORY, _resident_bytes())
        put(Metric.TASKS, len(asyncio.all_tasks()))
        put(Metric.LOOP_LAG, max(self._lags_s) * 1000)

    def _controls(self) -> None:
        services, put = self._services, self._services.metrics.set
        agents = services.mesh.agents
        standings = [*map(services.trust.standing, agents), *services.trust.lowest(MAX_LABEL_VALUES - len(agents))]
        put(Metric.TRUST, {(standing.agent_id,): standing.score for standing in standings})
        put(Metric.QUEUE_DEPTH, {(name,): agent.mailbox.depth for name, agent in agents.items()})
        put(Metric.SWITCHES, {(scopes.GLOBAL,): 0, **{(switch.scope,): 1 for switch in services.switches.active()}})
        breakers = services.llm.breaker_states() | services.auditor.models.llm.breaker_states()
        put(Metric.BREAKER, {(name,): state for name, state in breakers.items()})
        put(Metric.INCIDENTS, services.incidents.open_count)

    def _judge(self) -> None:
        services, put = self._services, self._services.metrics.set
        put(Metric.JUDGE_QUEUE, len(services.auditor.queue))
        for last in results.kept(services.home.data_dir)[-1:]:
            put(Metric.CALIBRATION, {(measure,): getattr(last, measure) for measure in last.intervals})

    def _audit(self) -> None:
        services, put = self._services, self._services.metrics.set
        last = services.audit.last_verification
        put(Metric.AUDIT_ENTRIES, services.audit.entries)
        put(Metric.AUDIT_WRITABLE, int(services.journal.writable))
        put(Metric.AUDIT_OK, int(last.result.ok) if last else {})
        put(Metric.AUDIT_AGE, services.clock() - (last.time.timestamp() if last else self._started_at))


def _resident_bytes() -> int:
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
    except OSError:
        # Without /proc, as on macOS, the peak in bytes is all there is.
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
