"""Keeps the items of datasets, encrypted. A dataset exists for as long as it has an item."""

from collections.abc import Sequence
from datetime import datetime

import msgspec
from sqlalchemy import Column, Connection, Double, Index, LargeBinary, String, Table, func, select

from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.errors import Conflict, InvalidInput, NotFound, TooLarge
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.page import Page, page_of, page_query, paged
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import NO_TEAM, current_team
from genie_mesh.eval.datasets.items import Item
from genie_mesh.eval.history.runs import erasures

MAX_ITEMS = 100_000
MAX_DATASETS = 1000

dataset_items = Table(
    "dataset_items",
    metadata,
    Column("id", String, primary_key=True),
    Column("dataset", String, nullable=False),
    Column("run_id", String, index=True),
    Column("at", Double, nullable=False),
    Column("sealed", LargeBinary, nullable=False),
    team_column(),
    Index(None, "dataset", "id"),
    info={"sealed_with": "id"},
)
_column = dataset_items.c


class Dataset(msgspec.Struct):
    name: str
    items: int
    last_added_at: datetime
    team: str | None


class Datasets:
    def __init__(self, database: Database, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._keys = keys
        self._clock = clock

    async def count(self, dataset: str) -> int:
        rows = await self._database.fetch(select(func.count(_column.id)).where(_column.dataset == dataset))
        return int(rows[0][0])

    async def page(self, dataset: str, limit: int, after: str | None) -> Page[Item]:
        """Oldest first."""
        rows = await self._database.fetch(page_query(dataset_items, limit, after, "asc", dataset=dataset))
        return page_of([self._open(row.id, row.sealed) for row in rows], limit, lambda item: item.id)

    async def read(self, item_id: str) -> Item | None:
        row = await self._database.fetch_one(select(dataset_items).where(_column.id == item_id))
        return None if row is None else self._open(row.id, row.sealed)

    async def team_of(self, dataset: str) -> str:
        """Return the one visible team that has a dataset of this name. A dataset of no team comes first."""
        rows = await self._database.fetch(select(_column.team).where(_column.dataset == dataset).distinct())
        teams: list[str] = sorted(row.team for row in rows)
        if not teams:
            raise NotFound("There is no dataset of that name.")
        if len(teams) > 1 and teams[0] != NO_TEAM:
            raise InvalidInput(
                f"That dataset exists in several teams: {', '.join(teams)}. Name one in the header X-Genie-Team.",
                rule="access.team",
            )
        return teams[0]

    async def list_all(self, limit: int, after: str | None) -> Page[Dataset]:
        # A space sorts before every character of a name.
        query = select(_column.dataset, func.count(), func.max(_column.at), _column.team)
        query = query.group_by(_column.dataset, _column.team)
        rows = await self._database.fetch(paged(query, _column.dataset + " " + _column.team, limit, after, "asc"))
        found = [Dataset(row[0], row[1], moment(row[2]), row[3] or None) for row in rows]
        return page_of(found, limit, lambda each: f"{each.name} {each.team or ''}")

    async def add(self, dataset: str, items: Sequence[Item]) -> None:
        """Store all of the items or none."""
        now, team = self._clock(), current_team()
        rows = [
            {"id": item.id, "dataset": dataset, "run_id": item.run_id, "at": now, "sealed": self._seal(item)}
            for item in items
        ]
        sources = sorted({item.run_id for item in items if item.run_id})

        def insert(connection: Connection) -> None:
            for start in range(0, len(sources), 500):
                some = erasures.c.run_id.in_(sources[start : start + 500])
                if erased := connection.scalar(select(erasures.c.run_id).where(some)):
                    raise Conflict(f"The run {erased} was erased, so its items cannot be added.")
            own = _column.team == team
            held = connection.scalar(select(func.count(_column.id)).where(own, _column.dataset == dataset)) or 0
            if held + len(rows) > MAX_ITEMS:
                raise TooLarge(f"A dataset holds at most {MAX_ITEMS:,} items, and this one has {held:,}.")
            names = select(func.count(_column.dataset.distinct())).where(own)
            if not held and (connection.scalar(names) or 0) >= MAX_DATASETS:
                raise TooLarge(f"A team has at most {MAX_DATASETS:,} datasets.")
            connection.execute(dataset_items.insert(), rows)

        if rows:
            await self._database.transact(insert)

    async def delete(self, dataset: str, item_id: str) -> None:
        delete = dataset_items.delete().where(_column.dataset == dataset, _column.id == item_id)
        if not await self._database.transact(lambda connection: connection.execute(delete).rowcount):
            raise NotFound("The dataset has no item of that id.")

    def _seal(self, item: Item) -> bytes:
        return self._keys.seal(msgspec.json.encode(item), item.id)

    def _open(self, item_id: str, sealed: bytes) -> Item:
        return msgspec.json.decode(self._keys.unseal(sealed, item_id), type=Item)
