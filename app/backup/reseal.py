"""Encrypts the `sealed` column of a table again, with another key."""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from cryptography.exceptions import InvalidTag
from sqlalchemy import Connection, Table, bindparam, func, select, tuple_

from genie_mesh.core.keys import Keys

BATCH_ROWS = 500
BATCH_BYTES = 8 << 20


@dataclass
class Resealing:
    """One pass over a table. It skips rows that have the new key, so a pass that was cut short can be repeated."""

    table: Table
    old: Keys
    new: Keys
    rows: int = 0
    """How many have the new key."""
    unreadable: int = 0
    """How many neither key can read. They are left as they are."""
    _after: tuple[Any, ...] | None = None

    def next_batch(self, connection: Connection) -> bool:
        """Return False once no row is left. A row that is larger than a batch is a batch by itself."""
        key, sealed = list(self.table.primary_key), self.table.c.sealed
        rest = select(*key).where(sealed.is_not(None)).order_by(*key)
        if self._after is not None:
            rest = rest.where(tuple_(*key) > self._after)
        sizes = connection.scalars(rest.with_only_columns(func.length(sealed)).limit(BATCH_ROWS)).all()
        if not sizes:
            return False
        count = max(1, sum(total <= BATCH_BYTES for total in accumulate(sizes)))
        label = self.table.c[self.table.info["sealed_with"]].label("sealed_with")
        names, changes = [f"key_{column.name}" for column in key], []
        for *values, content, name in connection.execute(rest.add_columns(sealed, label).limit(count)).all():
            self._after = tuple(values)
            if (plain := _opened(self.old, content, name)) is not None:
                changes.append(dict(zip(names, values, strict=True), resealed=self.new.seal(plain, name)))
            elif _opened(self.new, content, name) is None:
                self.unreadable += 1
                continue
            self.rows += 1
        if changes:
            same_row = [column == bindparam(name) for column, name in zip(key, names, strict=True)]
            connection.execute(self.table.update().where(*same_row).values(sealed=bindparam("resealed")), changes)
        return True


def _opened(keys: Keys, sealed: bytes, label: str) -> bytes | None:
    try:
        return keys.unseal(sealed, label)
    except (InvalidTag, ValueError):
        return None
