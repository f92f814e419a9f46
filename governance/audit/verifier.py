"""Reads and verifies a run's evidence, or a checkpoint with the tree's root. It needs only a public key."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path

import msgspec
from msgspec.structs import astuple

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_text
from genie_mesh.governance.audit import merkle
from genie_mesh.governance.audit.chain import Broken, lineage
from genie_mesh.governance.audit.format import GENESIS, Seal, entry_hash
from genie_mesh.governance.audit.tree_format import (
    ApprovedArguments,
    Evidence,
    Line,
    ProvenEntry,
    RunSeal,
    TreeCheckpoint,
    TreeSeal,
    contents_hash,
)

Checkpoint = Seal | TreeCheckpoint

_START_BYTES = 1 << 20
_MAX_BYTES = 1 << 29


def read_checkpoint(path: Path) -> Checkpoint:
    text = read_text(path)
    try:
        if _type_of(text) == "checkpoint":
            return msgspec.json.decode(text, type=TreeCheckpoint)
        return msgspec.json.decode(text, type=Seal)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InvalidInput(f"{path} is not a checkpoint: {error}.") from None


def head_of(checkpoint: Checkpoint) -> Seal:
    return checkpoint if isinstance(checkpoint, Seal) else checkpoint.head


def read_proof(path: Path) -> Evidence | TreeCheckpoint | None:
    """Return None for any other file, such as an export of the whole log."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
    kind = _type_of(start.decode(json.detect_encoding(start), "replace"))
    if kind not in ("run", "checkpoint"):
        return None
    text, lines = read_text(path, max_bytes=_MAX_BYTES).strip("\ufeff\x1a \t\r\n"), list[Line]()
    try:
        if kind == "checkpoint":
            return msgspec.json.decode(text, type=TreeCheckpoint)
        for line in filter(str.strip, text.split("\n")):
            lines.append(msgspec.json.decode(line, type=Line))
    except (msgspec.DecodeError, RecursionError) as error:
        raise Broken(None, f"Line {len(lines) + 1} cannot be read: {error}.") from None
    entries = [line for line in lines if isinstance(line, ProvenEntry)]
    approved = [line for line in lines if isinstance(line, ApprovedArguments)]
    match lines:
        case [RunSeal() as run, TreeCheckpoint() as checkpoint, *rest] if rest == [*entries, *approved]:
            return Evidence(run, checkpoint, entries, approved)
    raise Broken(None, "Expected the run's seal, a checkpoint, the entries and the approved arguments, in that order.")


def _type_of(text: str) -> object:
    """Return the `type` of the first JSON value."""
    try:
        value, _ = json.JSONDecoder().raw_decode(text.lstrip("\ufeff \t\r\n"))
    except (ValueError, RecursionError):
        return None
    return value.get("type") if isinstance(value, dict) else None


def verify_evidence(evidence: Evidence, trusted: Collection[str], saved: Checkpoint | None = None) -> None:
    """Raise `Broken` at the first fault.

    1. The root is signed by a trusted key or its successor, and extends the saved checkpoint.
    2. The same key signed the run's seal, for the same head.
    3. Each entry matches its hash, belongs to the run, comes in order, and is in the tree.
    4. The file has exactly the lines that the run's seal names.
    """
    run, tree = evidence.run, evidence.checkpoint.tree
    verify_checkpoint(evidence.checkpoint, trusted, saved)

    if not run.is_authentic() or (run.key, run.seq) != (tree.key, tree.seq):
        raise Broken(None, "The run's seal is not signed by the checkpoint's key, or is for another head.")

    last = run.removed
    for entry in evidence.entries:
        if entry_hash(astuple(entry)[:-2]) != entry.hash:
            raise Broken(entry.seq, f"Entry {entry.seq} does not match its hash.")
        if (entry.run_id, entry.parsed_details.get("team")) != (run.run_id, run.team):
            raise Broken(entry.seq, f"Entry {entry.seq} belongs to another run.")
        if entry.seq <= last:
            raise Broken(entry.seq, f"Entry {entry.seq} is out of place: it comes after entry {last}.")
        if not _is_included(entry.seq, entry.hash, entry.proof, tree):
            raise Broken(entry.seq, f"Entry {entry.seq} is not in the signed tree.")
        last = entry.seq

    if len(evidence.entries) != run.entries:
        raise Broken(None, f"The run has {run.entries} entries, but the file has {len(evidence.entries)}.")
    if contents_hash(evidence.lines()[1:]) != run.contents:
        raise Broken(None, "The lines of the file are not the ones that the run's seal names.")


def verify_checkpoint(checkpoint: TreeCheckpoint, trusted: Collection[str], saved: Checkpoint | None = None) -> None:
    """Raise `Broken` unless the checkpoint is signed by a trusted key or its successor, and extends the saved one."""
    tree, keys = checkpoint.tree, lineage(checkpoint.rotations, checkpoint.tree.key)
    if not any(key in trusted for key in keys) or not _is_signed_by(checkpoint, keys):
        raise Broken(None, "The checkpoint is not signed by the trusted key or by a successor of it.")
    if saved is None:
        return
    if not _is_signed_by(saved, keys):
        raise Broken(None, "The saved checkpoint is not signed by a key of this log.")
    old, extension = head_of(saved), checkpoint.extends
    if old.seq > tree.seq:
        raise Broken(tree.seq + 1, f"The log ends at entry {tree.seq}, but {old.seq} were signed.")
    if (old.seq, old.hash) == (0, GENESIS):
        return
    if extension is None or extension.seq != old.seq:
        raise InvalidInput(
            f"The file has no proof for a checkpoint at entry {old.seq}. Make it again with --extends CHECKPOINT."
        )
    extends = _is_included(old.seq, old.hash, extension.inclusion, tree)
    if isinstance(saved, TreeCheckpoint) and saved.tree.first == tree.first:
        old_root, root, *proof = map(bytes.fromhex, (saved.tree.root, tree.root, *extension.consistency))
        extends = extends and merkle.is_consistent(saved.tree.size, old_root, tree.size, root, proof)
    if not extends:
        raise Broken(old.seq, f"The log does not extend the saved checkpoint at entry {old.seq}.")


def _is_signed_by(checkpoint: Checkpoint, keys: Collection[str]) -> bool:
    head = head_of(checkpoint)
    if head.kind != "head" or head.key not in keys or not head.is_authentic():
        return False
    if isinstance(checkpoint, Seal):
        return True
    tree = checkpoint.tree
    return tree.is_authentic() and (tree.seq, tree.hash, tree.key) == (head.seq, head.hash, head.key)


def _is_included(seq: int, digest: str, proof: Sequence[str], tree: TreeSeal) -> bool:
    [leaf] = merkle.leaf_hashes([digest])
    path = [bytes.fromhex(node) for node in proof]
    return merkle.is_included(leaf, seq - tree.first, tree.size, path, bytes.fromhex(tree.root))
