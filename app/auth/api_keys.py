"""API keys: long-lived bearer tokens that are stored as hashes."""

import hmac
import json
import secrets
import string
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct
from sqlalchemy import Column, Connection, Double, Row, String, Table, bindparam, select

from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.errors import Denied, InvalidInput, NotFound, Unauthenticated
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.section import Name
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.page import Order, Page, page_of, page_query
from genie_mesh.core.storage.shown_rows import shown
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.core.teams import EVERY_TEAM, TeamName, current_scope, in_scope, in_team, is_visible
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.model.caller import Caller, Role

PREFIX = "gmk_"
_ALPHABET = string.ascii_letters + string.digits
_LENGTH = 43
"""A key of this length holds 256 random bits, so a fast hash is enough."""
_BETWEEN_NOTED_USES_S = 60

Status = Literal["active", "revoked", "expired"]

api_keys = Table(
    "api_keys",
    metadata,
    Column("id", String, primary_key=True),
    Column("hash", String, nullable=False, index=True),
    Column("name", String),
    Column("subject", String, nullable=False),
    Column("roles", String, nullable=False),
    Column("agents", String, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("created_by", String, nullable=False),
    Column("expires_at", Double),
    Column("last_used_at", Double),
    Column("revoked_at", Double),
    Column("revoked_by", String),
    team_column(),
)
_BY_HASH = select(api_keys).where(api_keys.c.hash == bindparam("hash"))


class KeyRequest(Struct, forbid_unknown_fields=True):
    subject: Name
    roles: Annotated[frozenset[Role], Meta(min_length=1)]
    team: TeamName | None = None
    """By default, the team that the caller acts in."""
    agents: Annotated[frozenset[Name], Meta(max_length=100)] = frozenset()
    """Agents that the key may act as, besides the one named like its subject."""
    name: Name | None = None
    """What the key is for."""
    expires_in_s: Annotated[float, Meta(gt=0, le=3650 * DAY_S)] | None = None
    """By default, the key works until it is revoked."""


class ApiKey(Struct):
    id: str
    name: str | None
    subject: str
    roles: list[Role]
    agents: list[str]
    team: str | None
    status: Status
    created_at: datetime
    created_by: str
    expires_at: datetime | None
    last_used_at: datetime | None
    """It is updated at most once a minute."""
    revoked_at: datetime | None
    revoked_by: str | None


class NewApiKey(ApiKey):
    key: str
    """The bearer token. It is never shown again."""


class ApiKeys:
    """Every use reads the key's row, so that a revocation holds on all servers as soon as it is stored."""

    def __init__(self, database: Database, journal: Journal, audit: AuditLog, keys: Keys, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._audit = audit
        self._hash_key = keys.derive("api keys")
        self._clock = clock
        self._unwritten_uses: dict[str, float] = {}

    async def create(self, asked: KeyRequest, caller: Caller) -> NewApiKey:
        if "admin" in caller.elevated:
            raise Denied("A key would outlast your elevation, so it needs an admin's own token.", rule="access.route")
        self._journal.require_writable()
        key, now = PREFIX + "".join(secrets.choice(_ALPHABET) for _ in range(_LENGTH)), self._clock()
        row = dict.fromkeys(api_keys.c.keys()) | {
            "id": new_id(),
            "hash": self._hash(key),
            "name": asked.name,
            "subject": asked.subject,
            "roles": json.dumps(sorted(asked.roles)),
            "agents": json.dumps(sorted(asked.agents)),
            "created_at": now,
            "created_by": caller.subject,
            "expires_at": asked.expires_in_s and now + asked.expires_in_s,
            "team": _team_of(asked),
        }
        self._store(row, "key.create", caller.subject, None)
        await self._journal.durable()
        return shown(row, NewApiKey, status="active", key=key, **_lists(row))

    async def caller(self, key: str) -> Caller:
        row, now = await self._row_of(key), self._clock()
        if (status := self._status(row._mapping)) != "active":
            raise Unauthenticated(f"The API key {'was revoked' if status == 'revoked' else 'has expired'}.")
        if row.last_used_at is None or abs(now - row.last_used_at) >= _BETWEEN_NOTED_USES_S:
            self._unwritten_uses[row.id] = now
        teams = frozenset([row.team] if row.team else [])
        return Caller(row.subject, frozenset(json.loads(row.roles)), frozenset(json.loads(row.agents)), teams=teams)

    async def id_of(self, key: str) -> str:
        return str((await self._row_of(key)).id)

    async def search(self, subject: str | None, limit: int, after: str | None, order: Order = "desc") -> Page[ApiKey]:
        await self.write_uses()
        rows = await self._database.fetch(page_query(api_keys, limit, after, order, subject=subject))
        return page_of([self._shown(row._mapping) for row in rows], limit, lambda key: key.id)

    async def revoke(self, key_id: str, actor: str, reason: str | None) -> ApiKey:
        """Revoking a key again changes nothing."""
        await self.revoke_all(actor, reason, id=key_id)
        row = await self._database.fetch_one(select(api_keys).where(api_keys.c.id == key_id))
        if row is None:
            raise NotFound("There is no API key of that id.")
        return self._shown(row._mapping)

    async def revoke_all(self, actor: str, reason: str | None, **columns: str) -> None:
        """Revoke the keys that have these values."""
        await self._journal.durable()
        for row in await self._database.fetch(select(api_keys).filter_by(revoked_at=None, **columns)):
            revoked = dict(row._mapping) | {"revoked_at": self._clock(), "revoked_by": actor}
            self._store(revoked, "key.revoke", actor, reason)
        await self._journal.durable()

    async def write_uses(self) -> None:
        """Store when each key was last used. Writing the whole row could undo another server's revocation."""
        if not (self._unwritten_uses and self._journal.writable):
            return
        uses, self._unwritten_uses = self._unwritten_uses, {}

        def write(connection: Connection) -> None:
            with in_scope(EVERY_TEAM):
                for key_id, at in uses.items():
                    connection.execute(api_keys.update().where(api_keys.c.id == key_id).values(last_used_at=at))

        await self._database.transact(write)

    def _hash(self, key: str) -> str:
        return hmac.new(self._hash_key, key.encode(errors="replace"), "sha256").hexdigest()

    async def _row_of(self, key: str) -> Row[*tuple[Any, ...]]:
        # The key is what tells the caller's team.
        with in_scope(EVERY_TEAM):
            rows = await self._database.look_up(_BY_HASH, {"hash": self._hash(key)})
        if not rows:
            raise Unauthenticated("This server has no such API key. An admin makes one with `genie key create`.")
        return rows[0]

    def _status(self, row: Mapping[Any, Any]) -> Status:
        if row["revoked_at"] is not None:
            return "revoked"
        return "expired" if row["expires_at"] is not None and row["expires_at"] <= self._clock() else "active"

    def _shown(self, row: Mapping[Any, Any]) -> ApiKey:
        return shown(row, ApiKey, status=self._status(row), **_lists(row))

    def _store(self, row: dict[str, Any], action: str, actor: str, reason: str | None) -> None:
        self._journal.put(api_keys, row)
        details = {name: row[name] for name in ("id", "name", "subject", "expires_at")} | _lists(row)
        with in_team(row["team"]):
            self._audit.record(actor=actor, action=action, decision="allow", reason=reason, details=details)


def _lists(row: Mapping[Any, Any]) -> dict[str, Any]:
    return {name: json.loads(row[name]) for name in ("roles", "agents")}


def _team_of(asked: KeyRequest) -> str:
    own, visible = current_scope()
    if asked.team is None:
        if visible is not None and len(visible) > 1:
            listed = ", ".join(sorted(visible))
            raise InvalidInput(f"The token belongs to several teams: {listed}. Name one in `team`.", rule="access.team")
        return own
    if not is_visible(asked.team):
        raise Denied(f"The request does not act in the team {asked.team}.", rule="access.team")
    return asked.team
