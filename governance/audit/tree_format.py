"""The format `genie-evidence-1`: what is signed about the Merkle tree and about one run. Saved files depend on it."""

from collections.abc import Iterable, Sequence
from hashlib import sha256
from typing import Annotated, Any, Self

import msgspec
from msgspec import Meta, Struct
from msgspec.structs import astuple

from genie_mesh.governance.audit.format import Record, Seal, Signer, is_signed

FORMAT = "genie-evidence-1"
APPROVE = "approval.approve"
"""The action of the entry that binds approved arguments."""

Hash = Annotated[str, Meta(pattern=r"^[0-9a-f]{64}$", max_length=64)]
Signature = Annotated[str, Meta(pattern=r"^[0-9a-f]{128}$", max_length=128)]
Seq = Annotated[int, Meta(ge=0, le=2**63 - 1)]


class _Statement(Struct, frozen=True, forbid_unknown_fields=True):
    """Its last two fields are `key` and `signature`. The signature covers its type and the other fields."""

    @classmethod
    def signed(cls, signer: Signer, *values: Any) -> Self:
        fields = (*values, signer.key)
        return cls(*fields, signer.sign(cls._canonical(fields)))

    def is_authentic(self) -> bool:
        """Whether `key` signed this. Whether to trust that key is the caller's question."""
        *fields, signature = astuple(self)
        return is_signed(fields[-1], signature, self._canonical(fields))

    @classmethod
    def _canonical(cls, fields: Sequence[Any]) -> bytes:
        return msgspec.json.encode((FORMAT, cls.__struct_config__.tag, *fields))


class TreeSeal(_Statement, tag="tree", frozen=True):
    """States that the tree over the entries from `first` to `seq` has this root, and that entry `seq` has `hash`."""

    first: Seq
    seq: Seq
    hash: Hash
    root: Hash
    timestamp: str
    key: Hash
    signature: Signature

    @property
    def size(self) -> int:
        return self.seq - self.first + 1


class RunSeal(_Statement, tag="run", frozen=True):
    """States that the rest of the file holds all of a run's entries from `removed` + 1 to `seq`."""

    run_id: str
    team: str | None
    entries: Seq
    seq: Seq
    removed: Seq
    """The last entry that retention has removed from the log, or 0."""
    kept_since: str | None
    """The time of the oldest entry that retention has left, if it has removed any."""
    contents: Hash
    """The hash of the other lines of the file."""
    timestamp: str
    key: Hash
    signature: Signature


class Extension(Struct, frozen=True, forbid_unknown_fields=True):
    """Proves that the tree extends the log as it was at entry `seq`."""

    seq: Seq
    consistency: list[Hash]
    """For a saved checkpoint that has the root of this tree."""
    inclusion: list[Hash]
    """For any other saved checkpoint."""


class TreeCheckpoint(Struct, tag="checkpoint", frozen=True, forbid_unknown_fields=True):
    """The signed head and the signed root of the audit log."""

    head: Seal
    tree: TreeSeal
    rotations: list[Seal]
    """The `handover` and `takeover` seals, which link the log's keys."""
    extends: Extension | None


class ProvenEntry(Record, tag="entry"):
    proof: list[Hash]

    @property
    def parsed_details(self) -> dict[str, Any]:
        return details_of(self)


class ApprovedArguments(Struct, tag="approved", frozen=True, forbid_unknown_fields=True):
    """The arguments and salts with which the digests in an approved call's entries can be checked."""

    approval_id: str
    shown: str
    """The arguments as the approver saw them, as JSON."""
    shown_salt: str
    args_salt: str


Line = RunSeal | TreeCheckpoint | ProvenEntry | ApprovedArguments


class Evidence(Struct, frozen=True):
    """One run's evidence. The file has one line for each part, in this order."""

    run: RunSeal
    checkpoint: TreeCheckpoint
    entries: list[ProvenEntry]
    approved: list[ApprovedArguments]

    def lines(self) -> list[Line]:
        return [self.run, self.checkpoint, *self.entries, *self.approved]


def contents_hash(lines: Iterable[Line]) -> str:
    digest = sha256()
    for line in lines:
        digest.update(msgspec.json.encode(line) + b"\n")
    return digest.hexdigest()


def details_of(record: Record) -> dict[str, Any]:
    try:
        return msgspec.json.decode(record.details or "{}", type=dict[str, Any])
    except (msgspec.DecodeError, RecursionError):
        return {}
