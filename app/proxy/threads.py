"""Recognises a conversation that has been here before, by a keyed hash of its messages."""

import hashlib
from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import Column, Double, LargeBinary, String, Table, bindparam, select

from genie_mesh.app.proxy.wire import ChatMessage
from genie_mesh.core.clock import Clock
from genie_mesh.core.database import Database, metadata
from genie_mesh.core.journal import Journal
from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys

proxy_threads = Table(
    "proxy_threads",
    metadata,
    Column("key", String, primary_key=True),
    Column("forget_at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
)

_LOOK_BACK = 200
_KNOWN = select(proxy_threads).where(
    proxy_threads.c.key.in_(bindparam("keys", expanding=True)), proxy_threads.c.forget_at > bindparam("now")
)


class HeldReply(msgspec.Struct):
    """Kept so that, once approved, the very reply that a person saw is given, and not a new one."""

    completion: dict[str, Any]
    cleared: int
    """How many of its steps the gate had allowed before the held one."""
    approval_id: str


class Thread(msgspec.Struct):
    run_id: str
    known: int
    """How many of the conversation's messages have passed the gate."""
    held: HeldReply | None = None


class Threads:
    def __init__(self, database: Database, journal: Journal, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._key = keys.derive("threads")

    def keys_of(self, whose: Sequence[str | None], messages: Sequence[ChatMessage]) -> list[str]:
        """One key for each beginning of the conversation."""
        chain = hashlib.blake2b(canonical(whose), key=self._key, digest_size=16)
        keys = []
        for message in messages:
            chain.update(canonical(_identity(message)))
            keys.append(chain.hexdigest())
        return keys

    async def find(self, keys: Sequence[str]) -> Thread | None:
        """What is known of the longest beginning. A held reply belongs only to the whole conversation."""
        recent = keys[-_LOOK_BACK:]
        rows = await self._database.look_up(_KNOWN, {"keys": recent, "now": self._clock()})
        found = {row.key: row.sealed for row in rows}
        if (key := next((key for key in reversed(recent) if key in found), None)) is None:
            return None
        thread = msgspec.json.decode(self._keys.unseal(found[key], key), type=Thread)
        return thread if key == keys[-1] else Thread(thread.run_id, thread.known)

    def keep(self, key: str, thread: Thread, for_s: float) -> None:
        sealed = self._keys.seal(msgspec.json.encode(thread), key)
        self._journal.put(proxy_threads, {"key": key, "forget_at": self._clock() + for_s, "sealed": sealed})

    def forget(self, key: str) -> None:
        self._journal.remove(proxy_threads, (key,))

    async def forget_old(self) -> None:
        await self._database.purge(proxy_threads, proxy_threads.c.forget_at < self._clock())


def _identity(message: ChatMessage) -> Any:
    """Clients send our replies back in shapes of their own, so only what they cannot change counts."""
    if message.role != "assistant":
        return [message.role, message.content, message.tool_call_id]
    if message.tool_calls:
        return [[call.id, call.name] for call in message.tool_calls]
    parts = message.content if isinstance(message.content, list) else [{"text": message.content or ""}]
    return "".join(str(part.get("text", "")) for part in parts).strip()
