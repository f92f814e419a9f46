"""The inventory of tools, and the grants that are proposed for them."""

from litestar import get

from genie_mesh.app.api.call import After, Limit, Routes
from genie_mesh.app.api.lists import LIST, Ordered
from genie_mesh.app.api.roles import READERS
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.storage.page import Page
from genie_mesh.governance.inventory.causes import Causes
from genie_mesh.governance.inventory.inventory import Inventory, SeenTool
from genie_mesh.governance.inventory.proposals import Proposal
from genie_mesh.governance.inventory.shadows import DAYS

_MAX_CAUSES = 100


def routes(inventory: Inventory, causes: Causes, clock: Clock) -> Routes:
    @get("/v1/governance/tools", opt=READERS)
    async def list_tools(limit: Limit = 100, after: After = None, order: Ordered = "asc") -> Page[SeenTool]:
        """List the tools that were offered or called through any adapter, with their labels, sorted by name."""
        return await inventory.search(limit, after, order)

    @get("/v1/governance/proposed-grants", opt=READERS | LIST)
    async def list_proposed_grants() -> dict[str, list[Proposal]]:
        """List grants for the questions that people approved repeatedly in the last 7 days, and never rejected."""
        found = await causes.most_frequent(clock() - DAYS * DAY_S, _MAX_CAUSES)
        return {"items": [cause.remedy.proposal for cause in found if cause.remedy and cause.remedy.proposal]}

    return [list_tools, list_proposed_grants]
