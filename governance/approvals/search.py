"""Finds approvals by what they are about."""

from typing import Any

from msgspec import Struct
from sqlalchemy import FromClause, Select, select, tuple_

from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.page import Order, Page, page_of, paged
from genie_mesh.governance.approvals.approval import Approval, Record, Status, UserDecides, approvals

_MAX_UNSEALED = 1000


class ApprovalFilter(Struct, kw_only=True):
    status: Status | None = None
    rule: str | None = None
    tool: str | None = None
    agent_id: str | None = None
    workflow: str | None = None
    run_id: str | None = None
    end_user: str | None = None


class ApprovalSearch:
    def __init__(self, database: Database, keys: Keys, user_decides: UserDecides, runs: FromClause) -> None:
        """`runs` is the run history's table. It has each run's `workflow` by `run_id`, which an approval lacks."""
        self._database = database
        self._keys = keys
        self._user_decides = user_decides
        self._runs = runs

    async def page(
        self, wanted: ApprovalFilter, limit: int, after: str | None, order: Order = "desc"
    ) -> Page[Approval]:
        """A search for an end user must decrypt rows. It reads a limited number of them, so its page may be short."""
        reach = limit if wanted.end_user is None else _MAX_UNSEALED
        rows = await self._database.fetch(paged(self._matching(wanted), approvals.c.id, reach, after, order))
        stretch = page_of(rows, reach, lambda row: row.id)
        shown = (Record(**row._mapping).shown(self._keys, self._user_decides) for row in stretch.items)
        found = page_of([each for each in shown if wanted.end_user in (None, each.end_user)], limit, lambda it: it.id)
        return Page(found.items, found.next or stretch.next)

    async def workflows(self, run_ids: set[str]) -> dict[str, str | None]:
        """Return the workflow of each of these runs that the history has."""
        column = self._runs.c
        rows = await self._database.fetch(select(column.run_id, column.workflow).where(column.run_id.in_(run_ids)))
        return {row.run_id: row.workflow for row in rows}

    def _matching(self, wanted: ApprovalFilter) -> Select[*tuple[Any, ...]]:
        columns = {name: getattr(wanted, name) for name in ("status", "rule", "tool", "agent_id", "run_id")}
        query = select(approvals).filter_by(**{name: value for name, value in columns.items() if value is not None})
        if wanted.workflow is not None:
            of_workflow = select(self._runs.c.run_id, self._runs.c.team).where(self._runs.c.workflow == wanted.workflow)
            query = query.where(tuple_(approvals.c.run_id, approvals.c.team).in_(of_workflow))
        if wanted.end_user is not None:
            query = query.where(approvals.c.sealed.is_not(None))
        return query
