"""Keeps counters in the database. Adding to one costs only a dictionary update."""

from collections import Counter
from collections.abc import Callable, Iterable

from sqlalchemy import Connection, Table

from genie_mesh.core.storage.journal import Journal, Key
from genie_mesh.core.storage.writes import Writes
from genie_mesh.core.teams import current_team

ADDS = {"adds": "amount"}


class Tally:
    """Adds up amounts in memory, and adds them to a table's `amount` column after `flush`.

    The table must have a team column and `info=ADDS`.
    """

    def __init__(self, table: Table, journal: Journal, spread: Callable[..., Iterable[Key]] | None = None) -> None:
        """If an event counts in several rows, `spread` takes the key that was added and yields the rows' keys."""
        self._spread = spread
        self._table = table
        self._names = [column.name for column in table.primary_key]
        self._journal = journal
        self._pending: dict[Key, int] = {}
        self._due: list[tuple[Key, int]] = []
        self._written = 0
        journal.join(self)

    def add(self, key: Key, amount: int = 1) -> None:
        """Add to a counter of the current team. `key` does not include the team."""
        key = (*key, current_team())
        self._pending[key] = self._pending.get(key, 0) + amount

    def flush(self) -> None:
        if self._pending:
            pending, self._pending = self._pending, {}
            self._due += pending.items()
            self._journal.commit_soon()

    async def settled(self) -> None:
        """Return once a query will see all that was added."""
        self.flush()
        if self._due:
            await self._journal.caught_up()

    def write(self, _connection: Connection, writes: Writes, /) -> None:
        self._written = len(self._due)
        if not self._due:
            return
        sums = Counter[Key]()
        for (*added, team), amount in self._due:
            for key in self._spread(*added) if self._spread else [added]:
                sums[*key, team] += amount
        writes.put(self._table, [dict(zip(self._names, key, strict=True), amount=sums[key]) for key in sums])

    def committed(self) -> None:
        del self._due[: self._written]
