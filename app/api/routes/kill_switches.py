"""Kill switches."""

from litestar import delete, get, post
from litestar.params import JSONBody
from msgspec import Struct
from msgspec.structs import asdict

from genie_mesh.app.api.call import After, Call, Limit, Note, Routes
from genie_mesh.app.api.known_names import KnownNames
from genie_mesh.app.api.lists import LIST, Ordered
from genie_mesh.app.api.roles import OPERATORS, READERS, UNLIMITED
from genie_mesh.core.clock import Clock, seconds_of
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Seconds
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.times import parse_time
from genie_mesh.governance.controls.kill_switches import KillSwitches, Switch
from genie_mesh.governance.controls.scopes import Reason, Scope

_LONGEST_S = 1e9


class SwitchOrder(Struct, forbid_unknown_fields=True):
    scope: Scope
    reason: Reason = "operator_request"
    message: Note | None = None
    expires_in_s: Seconds | None = None
    expires_at: str | float | None = None
    """An RFC 3339 time, or a date, which means the start of that day in UTC."""


class Activation(Switch, kw_only=True):
    warning: str | None = None
    """Set if the scope names an agent or a tool that was never seen. The switch is on all the same."""


class Switches(Struct):
    active: list[Switch]
    history: list[Switch]
    """Newest first."""
    next: str | None


def routes(clock: Clock, switches: KillSwitches, journal: Journal, names: KnownNames) -> Routes:
    # Generated clients are named after the released operation id.
    @post(
        "/v1/governance/killswitch",
        opt=OPERATORS | UNLIMITED,
        status_code=200,
        operation_id="V1GovernanceKillswitchThrowSwitch",
    )
    async def activate_switch(request: Call, data: JSONBody[SwitchOrder]) -> Activation:
        """Activate a kill switch, which refuses new work in its scope. `cancelled` counts the work it stopped."""
        now = clock()
        expires_at = data.expires_in_s and now + data.expires_in_s
        if data.expires_at is not None:
            expires_at = seconds_of(parse_time(str(data.expires_at), "expires_at"))
        if expires_at is not None and not now < expires_at <= now + _LONGEST_S:
            raise InvalidInput("expires_at: expected a time in the future, within 30 years.")
        message = request.masked(data.message)
        switch = switches.activate(data.scope, request.caller.subject, data.reason, message, expires_at)
        saved = await switches.saved(switch)
        return Activation(**asdict(saved), warning=await names.scope_warning(data.scope))

    @delete("/v1/governance/killswitch", opt=OPERATORS | UNLIMITED, status_code=200)
    async def release_switch(request: Call, data: JSONBody[SwitchOrder | None] = None) -> Switch:
        """Release a kill switch. A client that cannot send a body may pass `?scope=`."""
        order = data or request.query_as(SwitchOrder)
        message = request.masked(order.message)
        switch = switches.release(order.scope, request.caller.subject, order.reason, message)
        return await switches.saved(switch)

    @get("/v1/governance/killswitch", opt=READERS | UNLIMITED | LIST)
    async def list_switches(limit: Limit = 100, after: After = None, order: Ordered = "desc") -> Switches:
        """List the active kill switches, and the history of who activated and released each and why."""
        active = switches.active()
        await journal.caught_up()
        past = await switches.history(limit, after, order)
        return Switches(active, past.items, past.next)

    return [activate_switch, release_switch, list_switches]
