"""Keeps a tool's result that waits for a person, so that repeating the call does not run the tool again."""

import hmac
from typing import Any

import msgspec
from sqlalchemy import Column, Double, LargeBinary, String, Table, bindparam, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.step import Step

held_results = Table(
    "held_results",
    metadata,
    Column("key", String, primary_key=True),
    Column("forget_at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
    Column("run_id", String, index=True),
    team_column(primary_key=True),
    info={"sealed_with": "key"},
)
_HELD = select(held_results.c.sealed).where(
    held_results.c.key == bindparam("key"), held_results.c.forget_at > bindparam("now")
)


class ToolResult(msgspec.Struct):
    content: Any
    """What the gate checks."""
    envelope: Any
    """What the adapter needs to put the content back into its protocol's form."""


class HeldResults:
    """A result is encrypted, and is kept as long as its approval can last."""

    def __init__(self, database: Database, journal: Journal, keys: Keys, clock: Clock, ttl_s: float) -> None:
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._ttl_s = ttl_s
        self._key = keys.derive("held results")

    def key_of(self, run_id: str, call: Step) -> str:
        identity = canonical([run_id, call.caller.subject, call.agent, call.tool, call.content])
        return hmac.new(self._key, identity, "sha256").hexdigest()

    async def find(self, key: str) -> ToolResult | None:
        rows = await self._database.look_up(_HELD, {"key": key, "now": self._clock()})
        return msgspec.json.decode(self._keys.unseal(rows[0].sealed, key), type=ToolResult) if rows else None

    def keep(self, key: str, run_id: str, result: ToolResult) -> None:
        sealed = self._keys.seal(msgspec.json.encode(result), key)
        row = {"key": key, "forget_at": self._clock() + self._ttl_s, "sealed": sealed, "run_id": run_id}
        self._journal.put(held_results, row)

    def forget(self, key: str) -> None:
        self._journal.remove(held_results, (key,))

    async def forget_old(self) -> None:
        await self._database.purge(held_results, held_results.c.forget_at < self._clock())
