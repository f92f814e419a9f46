"""Counters in the database that cost a dictionary update each."""

from typing import Any

from sqlalchemy import Connection, Table
from sqlalchemy.dialects.sqlite import insert

from genie_mesh.core.journal import Journal


class Tally:
    """Adds to the column `amount` of a table, under its primary key. What is added is written after `flush`."""

    def __init__(self, table: Table, journal: Journal) -> None:
        statement = insert(table)
        self._names = [column.name for column in table.primary_key]
        self._add = statement.on_conflict_do_update(
            index_elements=self._names, set_={"amount": table.c.amount + statement.excluded.amount}
        )
        self._journal = journal
        self._pending: dict[tuple[Any, ...], int] = {}
        self._due: list[dict[str, Any]] = []
        self._written = 0
        journal.join(self)

    def add(self, key: tuple[Any, ...], amount: int = 1) -> None:
        self._pending[key] = self._pending.get(key, 0) + amount

    def flush(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, {}
            self._due += [dict(zip(self._names, key, strict=True), amount=amount) for key, amount in pending.items()]
            self._journal.commit_soon()

    async def settled(self) -> None:
        """Return once a query will see all that was added."""
        self.flush()
        if self._due:
            await self._journal.caught_up()

    def write(self, connection: Connection) -> None:
        self._written = len(self._due)
        if self._due:
            connection.execute(self._add, self._due[:])

    def committed(self) -> None:
        del self._due[: self._written]
