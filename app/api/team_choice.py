"""Chooses the teams that a request works in. Storage then shows it nothing else."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import msgspec
from sqlalchemy import Column, select

from genie_mesh.app.api.call import Call
from genie_mesh.app.auth.elevations import elevations
from genie_mesh.core.errors import Denied, InvalidInput
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import EVERY_TEAM, NO_TEAM, TeamName, TeamScope, in_scope
from genie_mesh.eval.history.runs import runs
from genie_mesh.eval.judge.evals import evals
from genie_mesh.governance.approvals.approval import approvals
from genie_mesh.governance.incidents.incidents import incidents
from genie_mesh.governance.model.caller import Caller

SERVER_WIDE = {"server_wide": True}
"""The `opt` of a route that concerns the whole server, which no team's token may call."""
ACROSS_TEAMS = {"across_teams": True}
"""The `opt` of a route that changes something, and for which a caller in several teams need not name one."""
TEAM_COOKIE = "genie_team"

_IDS: dict[str, Column[str]] = {
    "run_id": runs.c.run_id,
    "approval_id": approvals.c.id,
    "eval_id": evals.c.id,
    "incident_id": incidents.c.id,
    "elevation_id": elevations.c.id,
}
"""The parameters of a path that name something which belongs to a team."""


class TeamChoice:
    def __init__(self, database: Database, journal: Journal) -> None:
        self._database = database
        self._journal = journal

    async def scope_of(self, call: Call, caller: Caller, route: Mapping[str, Any]) -> TeamScope:
        """Return the teams that the request may work in.

        1. A route for the whole server refuses teams. A route that names no role is one of those.
        2. A caller who has only one team to work in gets it, and so does a caller who names a team.
        3. An id in the path decides among the caller's teams.
        4. A page of the console shows the team that was chosen there.
        5. A list covers all of the caller's teams. For anything else, a caller in several must name one.
        """
        roles, named = route.get("roles"), _named_team(call)
        if roles is None or route.get("server_wide"):
            if caller.teams:
                raise Denied("This concerns the whole server, so it needs a token with no team.", rule="access.team")
            if named is not None:
                raise InvalidInput(f"This concerns the whole server, and cannot be limited to the team {named}.")
            return EVERY_TEAM

        oversees = caller.reads_all and not roles.isdisjoint(["auditor", "operator", "admin"])
        if named is not None:
            if not (named in caller.teams if caller.teams else oversees or "admin" in caller.roles):
                raise Denied(f"The token does not belong to the team {named}.", rule="access.team")
            return TeamScope.only(named)
        if len(caller.teams) == 1 or not (caller.teams or oversees):
            return TeamScope.only(min(caller.teams, default=NO_TEAM))

        widest = TeamScope(min(caller.teams), caller.teams) if caller.teams else EVERY_TEAM
        for name, value in call.scope["path_params"].items():
            if name in _IDS:
                return TeamScope.only(await self._team_of(_IDS[name], value, widest))

        if call.method == "GET" and call.scope["path"].startswith("/console"):
            with suppress(InvalidInput):
                chosen = _team_name(call.cookies.get(TEAM_COOKIE))
                if chosen and (widest.visible is None or chosen in widest.visible):
                    return TeamScope.only(chosen)

        if caller.teams and not (call.method == "GET" or route.get("across_teams")):
            raise _must_name("The token belongs to", caller.teams)
        return widest

    async def _team_of(self, column: Column[str], value: str, scope: TeamScope) -> str:
        await self._journal.caught_up()
        with in_scope(scope):
            found = {row.team for row in await self._database.fetch(select(column.table.c.team).where(column == value))}
        if len(found) > 1 and NO_TEAM not in found:
            raise _must_name("That id exists in", found)
        return min(found, default=scope.team)


def _named_team(call: Call) -> str | None:
    named = call.genie_headers.get("team")
    if not named and call.scope["query_string"]:
        named = call.query_params.get("team")
    return _team_name(named)


def _team_name(given: str | None) -> str | None:
    try:
        return str(msgspec.convert(given, TeamName)) if given else None
    except msgspec.ValidationError:
        raise InvalidInput("A team's name has up to 64 letters, digits, dots, dashes and underscores.") from None


def _must_name(start: str, teams: frozenset[str] | set[str]) -> InvalidInput:
    listed = ", ".join(sorted(teams))
    return InvalidInput(f"{start} several teams: {listed}. Name one in the header X-Genie-Team.", rule="access.team")
