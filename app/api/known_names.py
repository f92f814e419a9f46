"""Warns when a control is aimed at a name that the server has never seen, which is usually a typing mistake."""

import asyncio
from contextlib import suppress
from typing import Any

from sqlalchemy import Select, select

from genie_mesh.agents.auditor import JUDGE
from genie_mesh.agents.toolbox import Toolbox
from genie_mesh.app.config.reload import LiveConfig
from genie_mesh.core.errors import Unavailable
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import EVERY_TEAM, current_scope
from genie_mesh.governance.audit.tables import audit_log
from genie_mesh.governance.controls import reviewer, scopes
from genie_mesh.governance.inventory.inventory import seen_tools

_TIMEOUT_S = 2
# A switch's own entry names its agent, and must not silence the warning when the mistake is repeated.
_NOT_A_SWITCH = ~audit_log.c.action.startswith("killswitch.")


class KnownNames:
    def __init__(self, database: Database, journal: Journal, config: LiveConfig, toolbox: Toolbox) -> None:
        self._database = database
        self._journal = journal
        self._config = config
        self._toolbox = toolbox

    async def scope_warning(self, scope: str) -> str | None:
        settings = self._config.settings
        if (agent := scope.removeprefix(scopes.of_agent(""))) != scope:
            if agent in (*settings.mesh.agents, *settings.access, JUDGE, reviewer.NAME):
                return None
            acted = select(audit_log.c.seq).where(audit_log.c.agent_id == agent, _NOT_A_SWITCH)
            return await self._warning("agent", agent, acted, _entries_by(agent))
        if (tool := scope.removeprefix(scopes.of_tool(""))) != scope:
            if tool in settings.tools or tool in self._toolbox.tools:
                return None
            return await self._warning("tool", tool, select(seen_tools.c.name).where(seen_tools.c.name == tool))
        return None

    async def subject_warning(self, subject: str) -> str | None:
        return await self._warning("subject", subject, _entries_by(subject))

    async def _warning(self, kind: str, name: str, *sightings: Select[*tuple[Any, ...]]) -> str | None:
        """Return a warning if no query finds the name.

        The control is already on, so a slow database costs only this.
        """
        # Under overload a thread answers late, so only a team's search uses one. That search can be long, because it
        # passes over other teams' rows.
        find = self._database.look_up if current_scope() == EVERY_TEAM else self._database.fetch
        with suppress(Unavailable, TimeoutError):
            async with asyncio.timeout(_TIMEOUT_S):
                await self._journal.caught_up()
                for query in sightings:
                    if await find(query.limit(1)):
                        return None
                return f"The {kind} {name!r} was never seen in this server's records. Check the spelling."
        return None


def _entries_by(actor: str) -> Select[*tuple[Any, ...]]:
    return select(audit_log.c.seq).where(audit_log.c.actor == actor)
