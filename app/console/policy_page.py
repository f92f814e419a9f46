"""The Policy page: the tools and their labels, the rules and their modes, and what they stop."""

from typing import Any

from litestar import Response, get

from genie_mesh.app.api.call import After, Call, Routes
from genie_mesh.app.api.roles import READERS
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.app.console.render import Pages
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.governance.approvals.remembered import RememberedApprovals
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.inventory.causes import Causes
from genie_mesh.governance.inventory.inventory import MAX_TOOLS, Inventory
from genie_mesh.governance.inventory.shadows import DAYS, Shadows
from genie_mesh.governance.inventory.unmatched import unmatched_labels

_SHOWN_TOOLS = 100
_SHOWN = 20


class PolicyReport:
    def __init__(
        self,
        config: LiveConfig,
        engine: PolicyEngine,
        inventory: Inventory,
        shadows: Shadows,
        causes: Causes,
        clock: Clock,
    ) -> None:
        self._config = config
        self._engine = engine
        self._inventory = inventory
        self._shadows = shadows
        self._causes = causes
        self._clock = clock

    async def values(self) -> dict[str, Any]:
        policy, since = self._engine.policy, self._clock() - DAYS * DAY_S
        tools = sorted(
            (await self._inventory.search(MAX_TOOLS, None)).items, key=lambda tool: (tool.labelled, -tool.calls)
        )
        own = self._config.settings.own_tools
        return {
            "config": self._config.status(),
            "tools": tools[:_SHOWN_TOOLS],
            "tool_count": len(tools),
            "unlabelled": sum(not tool.labelled for tool in tools),
            "unmatched": [each for tool in tools if tool.name in own for each in unmatched_labels(tool)],
            "rules": {rule: policy.in_shadow(rule) for rule in policy.rules if self._can_stop(rule)},
            "shadowed": await self._shadows.most_frequent(_SHOWN),
            "causes": await self._causes.most_frequent(since, _SHOWN),
            "days": DAYS,
        }

    def _can_stop(self, rule: str) -> bool:
        """A kind of personal data has a rule of its own, which stops nothing unless the kind is set to `deny`."""
        group, _, kind = rule.partition(".")
        return group != "content" or getattr(self._config.settings.pii, kind, "deny") == "deny"


def routes(pages: Pages, report: PolicyReport, remembered: RememberedApprovals) -> Routes:
    @get("/console/policy", opt=READERS, include_in_schema=False)
    async def policy(request: Call, after: After = None) -> Response[str]:
        values = await report.values()
        return await pages.page(
            request, "policy", **values, remembered=await remembered.search(None, None, _SHOWN, after)
        )

    return [policy]
