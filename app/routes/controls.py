"""Kill switches, trust, objectives and budgets."""

from datetime import datetime
from typing import Literal

from litestar import delete, get, post
from litestar.params import FromPath, FromQuery, JSONBody
from msgspec import Struct

from genie_mesh.app.http.auth import OPERATORS, READERS, UNLIMITED
from genie_mesh.app.http.call import After, Call, Limit, Note, Reasoned
from genie_mesh.core.clock import seconds_of
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.page import Page
from genie_mesh.core.section import Name, Seconds
from genie_mesh.governance.controls.budgets import Balance
from genie_mesh.governance.controls.scopes import Reason, Scope
from genie_mesh.governance.controls.slo import Report
from genie_mesh.governance.controls.switches import Switch
from genie_mesh.governance.controls.trust import Standing


class SwitchOrder(Struct, forbid_unknown_fields=True):
    scope: Scope
    reason: Reason = "operator_request"
    message: Note | None = None
    expires_in_s: Seconds | None = None
    expires_at: datetime | None = None


class Switches(Struct):
    active: list[Switch]
    history: list[Switch]
    """Newest first."""
    next: str | None


class Reported(Struct):
    report: Report


@post("/v1/governance/killswitch", opt=OPERATORS | UNLIMITED, status_code=200)
async def throw_switch(request: Call, data: JSONBody[SwitchOrder]) -> Switch:
    """Refuse new work under this scope, and cancel what is in flight. `cancelled` says how much was."""
    services = request.services
    now = services.clock()
    expires_at = seconds_of(data.expires_at) if data.expires_at else data.expires_in_s and now + data.expires_in_s
    if expires_at is not None and not now < expires_at <= now + 1e9:
        raise InvalidInput("expires_at: expected a time in the future, within 30 years.")
    message = request.masked(data.message)
    switch = services.switches.throw(data.scope, request.caller.subject, data.reason, message, expires_at)
    await services.journal.durable()
    return switch


@delete("/v1/governance/killswitch", opt=OPERATORS | UNLIMITED, status_code=200)
async def release_switch(request: Call, data: JSONBody[SwitchOrder | None] = None) -> Switch:
    """Let work under this scope go on. A client that cannot send a body may pass `?scope=`."""
    order = data or request.query_as(SwitchOrder)
    message = request.masked(order.message)
    switch = request.services.switches.release(order.scope, request.caller.subject, order.reason, message)
    await request.services.journal.durable()
    return switch


@get("/v1/governance/killswitch", opt=READERS | UNLIMITED)
async def list_switches(request: Call, limit: Limit = 100, after: After = None) -> Switches:
    """The switches that are on, and who threw and released which, and why."""
    active = request.services.switches.active()
    await request.services.journal.caught_up()
    history = await request.services.switches.history(limit, after)
    return Switches(active, history.items, history.next)


@get("/v1/governance/agents", opt=READERS)
async def list_agents(request: Call, limit: Limit = 100, after: After = None) -> Page[Standing]:
    """Every agent that is configured or has been seen, by name."""
    return request.services.trust.page(limit, after)


@get("/v1/governance/trust/{agent_id:str}", opt=READERS)
async def read_trust(request: Call, agent_id: FromPath[Name]) -> Standing:
    """An agent that was never seen has the starting score."""
    return request.services.trust.standing(agent_id)


@post("/v1/governance/trust/{agent_id:str}/reset", opt=OPERATORS, status_code=200)
async def reset_trust(request: Call, agent_id: FromPath[Name], data: JSONBody[Reasoned | None] = None) -> Standing:
    """Treat the agent as new."""
    return await request.services.trust.reset(agent_id, request.caller.subject, request.reason(data))


@get("/v1/governance/slo", opt=READERS)
async def read_objectives(request: Call, agent_id: FromQuery[str | None] = None) -> dict[str, Reported]:
    """Each objective's report, for all agents or for one."""
    slo = request.services.slo
    relevant = [each for each in slo.objectives if agent_id is None or each.agent_id in (None, agent_id)]
    return {objective.name: Reported(await slo.report(objective, agent_id)) for objective in relevant}


@get("/v1/governance/budgets/{kind:str}/{name:str}", opt=READERS)
async def read_budget(request: Call, kind: FromPath[Literal["run", "subject"]], name: FromPath[str]) -> Balance:
    """What a run, or a subject today, has spent and has left."""
    return await request.services.budgets.balance(kind, name)


ROUTES = (
    throw_switch,
    release_switch,
    list_switches,
    list_agents,
    read_trust,
    reset_trust,
    read_objectives,
    read_budget,
)
