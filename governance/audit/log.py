"""The audit log as the server uses it."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct
from sqlalchemy import Connection

from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.errors import Conflict, Unavailable
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import current_team
from genie_mesh.governance.audit.chain import Broken, Verification
from genie_mesh.governance.audit.export_file import export_chunks
from genie_mesh.governance.audit.format import BREAK, Seal
from genie_mesh.governance.audit.key_files import AuditFiles, public_pem
from genie_mesh.governance.audit.prover import REFUSAL, Prover
from genie_mesh.governance.audit.retention import remove_batch
from genie_mesh.governance.audit.snapshot import snapshot
from genie_mesh.governance.audit.tree_format import ApprovedArguments, Evidence, TreeCheckpoint
from genie_mesh.governance.audit.writer import Writer

log = logging.getLogger(__name__)

T = TypeVar("T")

_SAVE_EVERY_S = 0.25
_TREE_EVERY_S = 1
_TREE_RETRY_S = 600


class LastVerification(Struct, frozen=True):
    result: Verification
    time: datetime


class AuditLog:
    """Append-only, hash-chained, and signed at every commit."""

    def __init__(self, database: Database, journal: Journal, data_dir: Path, clock: Clock) -> None:
        self._database = database
        self._journal = journal
        self._data_dir = data_dir
        self._clock = clock
        self._files = AuditFiles(data_dir)
        self._unsaved = asyncio.Event()
        self._closing = asyncio.Event()
        self._writer = Writer(self._files, clock, self._unsaved.set, shared=database.shared)
        self._upkeep = asyncio.Lock()
        self._saver: asyncio.Task[None] | None = None
        self._grower: asyncio.Task[None] | None = None
        self.verified: Signal[Verification] = Signal()
        self.last_verification: LastVerification | None = None

    async def open(self) -> None:
        await self._database.transact(self._writer.resume)
        self._journal.join(self._writer)
        if self._writer.head.hash == BREAK:
            reason = "The signed head was missing, damaged or signed by another key at start."
            log.error("the audit log is broken: %s", reason)
            self.record(actor="system", action="audit.break", decision="deny", reason=reason)
        elif self._writer.head != self._files.head():
            await asyncio.to_thread(self._files.save_head, self._writer.head)
        self._saver = asyncio.create_task(self._keep_head_saved(), name="audit-head")
        self._grower = asyncio.create_task(self._keep_tree_grown(), name="audit-tree")

    async def close(self) -> None:
        """Save the head. Stop the journal first."""
        if self._saver is not None and self._grower is not None:
            self._closing.set()
            self._unsaved.set()
            await self._saver
            await self._save_head()
            await self._grower
            self._saver = self._grower = None

    def record(
        self,
        *,
        actor: str,
        action: str,
        decision: str,
        agent_id: str | None = None,
        run_id: str | None = None,
        trace_id: str | None = None,
        rule: str | None = None,
        reason: str | None = None,
        policy_hash: str | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> None:
        """Queue an entry, already masked. It is on disk once `journal.durable()` returns."""
        texts = (actor, agent_id, action, decision, run_id, trace_id, rule, reason, policy_hash)
        self._writer.queue(texts, details)
        self._journal.commit_soon()

    @property
    def entries(self) -> int:
        """The number of the last entry on disk."""
        return self._writer.head.seq

    @property
    def public_key_pem(self) -> str:
        return public_pem(self._writer.signer.key)

    async def checkpoint(self) -> Seal:
        """The signed head, covering all that was recorded so far."""
        await self._journal.durable()
        return self._writer.head

    async def tree_checkpoint(self, extends: int | None = None) -> TreeCheckpoint:
        """The signed head and root. `extends` is the `seq` of a saved checkpoint to prove it against."""
        return await self._prove(lambda prover: prover.checkpoint(extends))

    async def evidence(
        self, run_id: str, approved: Sequence[ApprovedArguments] = (), extends: int | None = None
    ) -> Evidence:
        """The evidence of the current team's run."""
        team = current_team()
        return await self._prove(lambda prover: prover.evidence(run_id, team, approved, extends))

    async def _prove(self, prove: Callable[[Prover], T]) -> T:
        await self._journal.durable()
        try:
            if self.last_verification and not (last := self.last_verification.result).ok:
                raise Broken(last.first_bad_seq, str(last.reason))
            return await asyncio.to_thread(self._with_prover, prove)
        except Broken as fault:
            raise Conflict(f"{REFUSAL} {fault.reason}") from None

    def _with_prover(self, prove: Callable[[Prover], T]) -> T:
        def stop_if_closing(_: float) -> None:
            if self._closing.is_set():
                raise Unavailable("The server is stopping.")

        writer = self._writer
        known, signer = writer.head, writer.signer
        with snapshot(self._database.location, self._data_dir, stop_if_closing) as stored:
            prover = Prover(stored, [signer, writer.successor, writer.signer], self._clock())
            if prover.head.seq < known.seq:
                raise Broken(None, f"The log ends at entry {prover.head.seq}, but {known.seq} were signed.")
            return prove(prover)

    async def _grow_tree(self) -> None:
        """Read the entries that the stored tree lacks, which is all of them after an upgrade, and store the result."""
        writer = self._writer
        tree = await asyncio.to_thread(self._with_prover, lambda prover: prover.tree)
        if await self._database.transact(lambda connection: writer.tree.store(connection, writer.signer, tree)):
            writer.tree.adopt(tree.frontier)

    async def _keep_tree_grown(self) -> None:
        while not self._closing.is_set():
            wait_s = _TREE_EVERY_S
            try:
                if self._writer.tree.needs_reading(self.entries):
                    async with self._upkeep:
                        await self._grow_tree()
            except Exception as error:
                if not self._closing.is_set():
                    log.error("the Merkle tree of the audit log cannot be extended: %s", error)
                wait_s = _TREE_RETRY_S
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), wait_s)

    async def verify(self) -> Verification:
        head = self._writer.head
        result = await asyncio.to_thread(self._verify, self._writer.signer.key, head)
        self.last_verification = LastVerification(result, moment(self._clock()))
        self.verified.emit(result)
        return result

    def _verify(self, key: str, head: Seal) -> Verification:
        with snapshot(self._database.location, self._data_dir) as stored:
            return stored.verify(key, None if head.hash == BREAK else head)

    def export(self) -> Iterator[bytes]:
        """Chunks of JSON Lines. Reading blocks, so iterate in a thread, as Litestar's `Stream` does."""
        with snapshot(self._database.location, self._data_dir) as stored:
            yield from export_chunks(stored.items())

    async def apply_retention(self, before: float) -> int:
        """Remove the entries older than `before`, and count them. A broken log is left whole."""

        def remove(connection: Connection) -> int:
            return remove_batch(connection, self._writer.signer, before, self._clock())

        async with self._upkeep:
            if self._writer.successor or not (await self.verify()).ok:
                return 0
            removed = 0
            try:
                await self._grow_tree()
                while count := await self._database.transact(remove):
                    removed += count
            except Broken as fault:
                self.verified.emit(Verification(False, 0, fault.seq, fault.reason))
            if removed:
                details = {"removed": removed, "before": moment(before)}
                self.record(actor="system", action="audit.retention", decision="allow", details=details)
                await self._journal.durable()
            return removed

    async def rotate_key(self, actor: str) -> None:
        """Sign with a new key from here on. Both keys sign the hand-over."""
        async with self._upkeep:
            self._journal.require_writable()
            if self._files.provided:
                raise Conflict(
                    "The audit key is given to this server. Rotate it on one that has it in its data directory."
                )
            if not await self._database.alone():
                raise Conflict("Other servers sign with this key. Stop them, rotate, and give them the new audit.key.")
            if self._writer.successor:
                raise Conflict("The last rotation of the audit key is not on disk yet.")
            await asyncio.to_thread(self._retire_old_key)
            new = await asyncio.to_thread(self._files.prepare_key)
            details = {"old_key": self._writer.signer.key, "new_key": new.key}
            self.record(actor=actor, action="audit.rotate_key", decision="allow", details=details)
            self._writer.successor = new
            await self._journal.durable()
            await asyncio.to_thread(self._retire_old_key)

    def _retire_old_key(self) -> None:
        waiting = self._files.next_signer()
        if waiting and waiting.key == self._writer.signer.key:
            self._files.promote_key()

    async def _keep_head_saved(self) -> None:
        while not self._closing.is_set():
            await self._unsaved.wait()
            self._unsaved.clear()
            await self._save_head()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._closing.wait(), _SAVE_EVERY_S)

    async def _save_head(self) -> None:
        if self._writer.head.hash == BREAK:
            return
        try:
            await asyncio.to_thread(self._files.save_head, self._writer.head)
        except OSError as error:
            log.error("the audit head cannot be saved: %s", error)
            self._unsaved.set()
