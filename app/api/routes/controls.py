"""Trust, objectives, budgets and spending."""

from litestar import get, post
from litestar.params import FromPath, FromQuery, JSONBody
from msgspec import Struct

from genie_mesh.app.api.call import After, Call, Limit, Reasoned, Routes
from genie_mesh.app.api.lists import LIST, Ordered, Since, Until
from genie_mesh.app.api.roles import OPERATORS, READERS
from genie_mesh.core.section import Name
from genie_mesh.core.storage.page import Page
from genie_mesh.governance.controls.budgets import Balance, Budgets, Kind
from genie_mesh.governance.controls.slo import Objectives, Report
from genie_mesh.governance.controls.spend import Grouping, Period, Spend, SpendReport
from genie_mesh.governance.controls.trust import Standing, Trust


class Reported(Struct):
    report: Report


def routes(trust: Trust, slo: Objectives, budgets: Budgets, spend: Spend) -> Routes:
    @get("/v1/governance/agents", opt=READERS)
    async def list_agents(limit: Limit = 100, after: After = None, order: Ordered = "asc") -> Page[Standing]:
        """List every configured or observed agent with its trust score, sorted by name."""
        return trust.page(limit, after, order)

    @get("/v1/governance/trust/{agent_id:str}", opt=READERS)
    async def read_trust(agent_id: FromPath[Name]) -> Standing:
        """Get an agent's trust score. An unknown agent has the starting score."""
        return trust.standing(agent_id)

    @post("/v1/governance/trust/{agent_id:str}/reset", opt=OPERATORS, status_code=200)
    async def reset_trust(request: Call, agent_id: FromPath[Name], data: JSONBody[Reasoned | None] = None) -> Standing:
        """Reset an agent's trust to that of a new agent."""
        return await trust.reset(agent_id, request.caller.subject, request.reason(data))

    @get("/v1/governance/slo", opt=READERS | LIST)
    async def read_objectives(agent_id: FromQuery[str | None] = None) -> dict[str, Reported]:
        """Get the report of each service level objective, for all agents or for one."""
        relevant = [each for each in slo.objectives if agent_id is None or each.agent_id in (None, agent_id)]
        return {objective.name: Reported(await slo.report(objective, agent_id)) for objective in relevant}

    @get("/v1/governance/budgets/{kind:str}/{name:str}", opt=READERS)
    async def read_budget(kind: FromPath[Kind], name: FromPath[str]) -> Balance:
        """Get the amounts spent and left for a run, or for a subject or a team today."""
        return await budgets.balance(kind, name)

    @get("/v1/governance/spend", opt=READERS | LIST)
    async def read_spend(since: Since = None, until: Until = None, by: FromQuery[Grouping] = "team") -> SpendReport:
        """Report the tokens and cost of model calls in whole UTC days, with the highest cost first."""
        return await spend.report(by, Period.parse(since, until))

    return [list_agents, read_trust, reset_trust, read_objectives, read_budget, read_spend]
