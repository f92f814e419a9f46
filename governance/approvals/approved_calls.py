"""Binds audit entries to a call's arguments with salted digests.

The arguments and salts of an approved call are kept, so that a run's evidence can show what the approver saw.
"""

import hashlib
import os
from collections.abc import Iterable
from typing import Any

import msgspec
from msgspec import Struct, field
from sqlalchemy import Column, Connection, Double, LargeBinary, Row, Select, String, Table, select

from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.audit.chain import Broken
from genie_mesh.governance.audit.tree_format import APPROVE, ApprovedArguments, Evidence

SALT_BYTES = 32

approved_calls = Table(
    "approved_calls",
    metadata,
    Column("id", String, primary_key=True),
    Column("run_id", String, nullable=False, index=True),
    Column("at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
    team_column(),
    info={"sealed_with": "id"},
)


def digest(salt: str, arguments: Any) -> str:
    """Return SHA-256 over the salt's bytes and then the canonical JSON. The salt and the result are in hex."""
    salt_bytes = bytes.fromhex(salt)
    # With a salt of any length, bytes could be moved between the salt and the arguments.
    if len(salt_bytes) != SALT_BYTES:
        raise ValueError(f"expected a salt of {SALT_BYTES} bytes, got {len(salt_bytes)}")
    hashed = hashlib.sha256(salt_bytes)
    hashed.update(canonical(arguments))
    return hashed.hexdigest()


def _new_salt() -> str:
    return os.urandom(SALT_BYTES).hex()


class Binding(Struct):
    """The salts of one held call. They are random, so once they are erased nobody can test a guess."""

    args_salt: str = field(default_factory=_new_salt)
    shown_salt: str = field(default_factory=_new_salt)
    args_digest: str | None = None
    """None for a call that an earlier release held, since the exact arguments are not stored."""

    def digests(self, shown: Any) -> dict[str, str]:
        """Return the details that the approval's audit entries carry."""
        exact = {"args_digest": self.args_digest} if self.args_digest else {}
        return exact | {"shown_digest": digest(self.shown_salt, shown)}


class ApprovedCall(Struct, frozen=True):
    """A call that a person approved, with the salts that are needed to check the digests in its audit entries."""

    approval_id: str
    tool: str | None
    shown: Any
    """The arguments as the approver saw them. `digest(shown_salt, shown)` is the entry's `shown_digest`."""
    shown_salt: str
    args_salt: str
    """Whoever has the exact arguments can check the entries' `args_digest` with it."""


def keep_approved_call(call: ApprovedCall, run_id: str, at: float, journal: Journal, keys: Keys) -> None:
    sealed = keys.seal(msgspec.json.encode(call), call.approval_id)
    journal.put(approved_calls, {"id": call.approval_id, "run_id": run_id, "at": at, "sealed": sealed})


async def fetch_approved_calls(database: Database, run_id: str, keys: Keys) -> list[ApprovedCall]:
    """Return the run's approved calls in the order of approval. An erased run has none."""
    return _unsealed(await database.fetch(_of_run(run_id)), keys)


def read_approved_calls(connection: Connection, run_id: str, keys: Keys) -> list[ApprovedCall]:
    """Do as `fetch_approved_calls` does, over the blocking connection of a command."""
    return _unsealed(connection.execute(_of_run(run_id)), keys)


def as_evidence(calls: Iterable[ApprovedCall]) -> list[ApprovedArguments]:
    return [
        ApprovedArguments(call.approval_id, canonical(call.shown).decode(), call.shown_salt, call.args_salt)
        for call in calls
    ]


def verify_shown(evidence: Evidence) -> None:
    """Raise `Broken` unless the arguments in the evidence are the ones that each approver saw."""
    recorded = {
        (entry.parsed_details.get("approval_id"), entry.parsed_details.get("shown_digest"))
        for entry in evidence.entries
        if entry.action == APPROVE
    }
    for call in evidence.approved:
        try:
            matches = (call.approval_id, digest(call.shown_salt, msgspec.json.decode(call.shown))) in recorded
        except (ValueError, RecursionError, msgspec.DecodeError):
            matches = False
        if not matches:
            raise Broken(None, f"The arguments of approval {call.approval_id} are not the ones that its entry binds.")


def entries_binding(evidence: Evidence, arguments: Any) -> list[int]:
    """Return the entries of the approved calls that had exactly these arguments."""
    digests = {digest(call.args_salt, arguments) for call in evidence.approved}
    return [entry.seq for entry in evidence.entries if entry.parsed_details.get("args_digest") in digests]


def _of_run(run_id: str) -> Select[*tuple[Any, ...]]:
    column = approved_calls.c
    return select(column.id, column.sealed).where(column.run_id == run_id).order_by(column.at, column.id)


def _unsealed(rows: Iterable[Row[*tuple[Any, ...]]], keys: Keys) -> list[ApprovedCall]:
    return [msgspec.json.decode(keys.unseal(row.sealed, row.id), type=ApprovedCall) for row in rows]
