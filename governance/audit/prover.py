"""Makes and signs the proofs about a snapshot of the log: a checkpoint with the tree's root, and a run's evidence."""

from collections.abc import Iterable, Sequence
from itertools import islice

from msgspec.structs import astuple

from genie_mesh.core.errors import InvalidInput, NotFound
from genie_mesh.governance.audit.chain import Broken, require_next
from genie_mesh.governance.audit.format import GENESIS, Damaged, Record, Seal, Signer, stamp, to_microsecond
from genie_mesh.governance.audit.snapshot import Snapshot
from genie_mesh.governance.audit.tree import Tree, stored_root
from genie_mesh.governance.audit.tree_format import (
    APPROVE,
    ApprovedArguments,
    Evidence,
    Extension,
    ProvenEntry,
    RunSeal,
    TreeCheckpoint,
    contents_hash,
    details_of,
)

MAX_ENTRIES = 50_000
REFUSAL = "Nothing is signed for a broken audit log."


class Prover:
    """A prover raises `Broken` rather than sign anything that the signed head does not vouch for."""

    def __init__(self, stored: Snapshot, signers: Iterable[Signer | None], now: float) -> None:
        """During a rotation there are two signers. The one that signed the head is used."""
        head = stored.head()
        if isinstance(head, Damaged):
            raise Broken(None, head.reason)
        signer = next((each for each in signers if each and each.key == head.key), None)
        if signer is None or not head.is_authentic():
            raise Broken(None, "The head is not signed by this installation's audit key.")
        self._stored, self._signer, self._now, self.head = stored, signer, now, head

        seals = [seal for seal in stored.lasting_seals() if isinstance(seal, Seal) and seal.is_authentic()]
        keys = stored.keys(head.key)
        self._rotations = [seal for seal in seals if seal.kind != "retention" and seal.key in keys]
        markers = [(seal.seq, seal.hash) for seal in seals if seal.kind == "retention" and seal.key == head.key]
        start = max(markers, default=(0, GENESIS))
        self._kept_since = self._oldest_time(*start)
        root = stored_root(stored.fetch, head.key) if stored.has_tree() else None
        self.tree = Tree(stored.fetch, stored.entries_after, root, start, head)

    def _oldest_time(self, removed: int, digest: str) -> str | None:
        """Check that the oldest entry follows the retention marker. Return its time if any entry was removed."""
        oldest = self._stored.oldest()
        if isinstance(oldest, Damaged):
            raise Broken(removed + 1, oldest.reason)
        if oldest is not None:
            require_next(oldest, removed, digest)
        return oldest.timestamp if oldest and removed else None

    def checkpoint(self, extends: int | None = None) -> TreeCheckpoint:
        """`extends` is the `seq` of a saved checkpoint."""
        extension = self._extension(extends) if extends else None
        return TreeCheckpoint(self.head, self.tree.frontier.seal(self._signer, self._now), self._rotations, extension)

    def _extension(self, seq: int) -> Extension:
        if seq > self.head.seq:
            raise InvalidInput(f"The checkpoint is at entry {seq}, but this log ends at entry {self.head.seq}.")
        if seq <= self.tree.removed:
            raise InvalidInput(
                f"The checkpoint is at entry {seq}, and retention has removed the entries up to {self.tree.removed}."
            )
        return Extension(seq, self.tree.consistency_proof(seq), self.tree.inclusion_proof(seq))

    def teams_of(self, run_id: str) -> set[str]:
        return {team for team, _ in self._records(run_id)}

    def _records(self, run_id: str) -> Iterable[tuple[str, Record]]:
        for record in self._stored.entries_of(run_id, self.head.seq):
            if isinstance(record, Damaged):
                raise Broken(None, record.reason)
            # The column `team` is not hashed, so the team is taken from the entry's details.
            yield str(details_of(record).get("team", "")), record

    def evidence(
        self, run_id: str, team: str, approved: Sequence[ApprovedArguments], extends: int | None = None
    ) -> Evidence:
        records = list(islice((record for owner, record in self._records(run_id) if owner == team), MAX_ENTRIES + 1))
        if not records:
            raise NotFound(f"The audit log has no entries of that run{f' in the team {team}' if team else ''}.")
        if len(records) > MAX_ENTRIES:
            raise InvalidInput(f"The run has more than {MAX_ENTRIES:,} entries. Export the whole log instead.")
        # Each proof is checked against the root, with the leaf computed from the entry's fields in this snapshot.
        entries = [ProvenEntry(*(*astuple(record), self.tree.inclusion_proof(record.seq))) for record in records]
        named = {entry.parsed_details.get("approval_id") for entry in entries if entry.action == APPROVE}
        calls = [call for call in approved if call.approval_id in named]
        checkpoint = self.checkpoint(extends)
        scope = (run_id, team or None, len(entries), self.head.seq, self.tree.removed, self._kept_since)
        contents = contents_hash([checkpoint, *entries, *calls])
        run = RunSeal.signed(self._signer, *scope, contents, stamp(to_microsecond(self._now)))
        return Evidence(run, checkpoint, entries, calls)
