"""The tree against `pymerkle`, an independent implementation of RFC 9162."""

import hashlib
import json
import random

import pytest
from pymerkle import InmemoryTree

from genie_mesh.core.errors import Conflict
from genie_mesh.governance.audit import merkle, tree_writer
from genie_mesh.governance.audit.snapshot import Snapshot
from genie_mesh.governance.audit.verifier import verify_checkpoint, verify_evidence
from support.server import eventually


def reference(hashes):
    return InmemoryTree.init_from_entries([bytes.fromhex(each) for each in hashes])


def rfc_path(proof):
    """`pymerkle` also lists the leaf, as one of the first two hashes."""
    return proof.path[1:]


def test_roots_and_proofs_agree_with_pymerkle():
    hashes = [hashlib.sha256(bytes([n])).hexdigest() for n in range(40)]
    theirs, leaves, rng = reference(hashes), merkle.leaf_hashes(hashes), random.Random(1)

    def hash_of(start, stop):
        return merkle.root_of(merkle.extend([], 0, leaves[start:stop], 1)[0])

    assert merkle.root_of([]) == InmemoryTree().get_root()
    for size in range(1, 41):
        root, split = theirs.get_root(size), rng.randrange(size)
        peaks, nodes = merkle.extend(merkle.extend([], 0, leaves[:split], 1)[0], split, leaves[split:size], 1)
        assert merkle.root_of(peaks) == root
        assert all(hash_of(*span) == node for span, node in nodes.items())
        assert peaks == [hash_of(*span) for span in merkle.peak_spans(size)]
        for index in range(size):
            proof = merkle.inclusion_proof(hash_of, index, size)
            assert proof == rfc_path(theirs.prove_inclusion(index + 1, size))
            assert merkle.is_included(leaves[index], index, size, proof, root)
            assert not merkle.is_included(leaves[index], index + 1, size, proof, root)
            old, proof = theirs.get_root(index + 1), merkle.consistency_proof(hash_of, index + 1, size)
            assert merkle.is_consistent(index + 1, old, size, root, proof)
            assert not merkle.is_consistent(index + 1, bytes(32), size, root, proof)
            assert not merkle.is_consistent(index + 1, old, size, root, [*proof, root])
            for at in range(len(proof)):
                assert not merkle.is_consistent(index + 1, old, size, root, [*proof[:at], bytes(32), *proof[at + 1 :]])


@pytest.mark.parametrize(
    ("old_size", "spans"),
    [(3, [(2, 3), (3, 4), (0, 2), (4, 7)]), (4, [(4, 7)]), (6, [(4, 6), (6, 7), (0, 4)]), (7, [])],
)
def test_consistency_proofs_are_those_of_the_example_in_the_rfc(old_size, spans):
    assert merkle.consistency_proof(lambda *span: span, old_size, 7) == spans


@pytest.fixture
async def grown(site, monkeypatch):
    """A log of about 1,000 entries, whose tree is stored every 100. Every 97th entry is of the run `r`."""
    monkeypatch.setattr(tree_writer, "STEP", 100)
    await append(site, 150)
    await site.stop()
    await site.start()
    await eventually(lambda: site.sql("SELECT 1 FROM audit_tree"))
    await append(site, 850)
    return site


async def append(site, count):
    for _ in range(count // 50):
        for seq in range(site.log.entries + 1, site.log.entries + 51):
            site.now += 1
            site.log.record(actor="ann", action="message", decision="allow", run_id="other" if seq % 97 else "r")
        await site.journal.durable()


def hashes_of(site):
    return [digest for (digest,) in site.sql("SELECT hash FROM audit_log ORDER BY seq")]


async def assert_proves(site, hashes, key, saved=None):
    evidence = await site.log.evidence("r", extends=saved and saved.head.seq)
    verify_evidence(evidence, [key], saved)
    theirs = reference(hashes)
    assert evidence.checkpoint.tree.root == theirs.get_root().hex()
    assert [(entry.seq,) for entry in evidence.entries] == site.sql("SELECT seq FROM audit_log WHERE run_id = 'r'")
    for entry in evidence.entries:
        assert entry.proof == [node.hex() for node in rfc_path(theirs.prove_inclusion(entry.seq))]
    return evidence


async def test_the_tree_lasts_through_restarts_rotations_and_retention(grown):
    site, hashes = grown, hashes_of(grown)
    key, rng = (await site.log.checkpoint()).key, random.Random(2)
    assert site.sql("SELECT seq FROM audit_tree")[0][0] > site.log.entries - 200
    assert not (await assert_proves(site, hashes, key)).run.removed
    for cut in (1, 64, 333, 1000, 1300):
        saved = await site.log.tree_checkpoint()
        await append(site, rng.choice([100, 150]))
        await site.log.rotate_key("ann")
        [(before,)] = site.sql("SELECT timestamp FROM audit_log WHERE seq = ?", cut + 1)
        assert await site.log.apply_retention(before)
        if cut % 2:
            await site.stop()
            await site.start()
        hashes += hashes_of(site)[len(hashes) - site.log.entries :]
        assert (await assert_proves(site, hashes, key, saved)).run.removed == cut
    assert site.sql("SELECT count(*) FROM audit_tree_node")[0][0] < 20


async def test_a_proof_reads_few_entries(grown, monkeypatch):
    await grown.write(1, run_id="one")
    read, start = [], Snapshot.__init__

    def counted(self, fetch, *arguments, **options):
        start(self, lambda *query: read.extend(rows := fetch(*query)) or rows, *arguments, **options)

    monkeypatch.setattr(Snapshot, "__init__", counted)
    assert len((await grown.log.evidence("one")).entries) == 1
    assert 0 < len(read) < 400


@pytest.mark.parametrize("reached_the_disk", [False, True])
async def test_a_retried_commit_changes_nothing(grown, monkeypatch, reached_the_disk):
    transact, calls = grown.database.transact, []

    async def every_other_fails(work):
        calls.append(work)
        if len(calls) % 2 == 0:
            return await transact(work)
        await transact(lambda connection: (work(connection), reached_the_disk or 1 / 0))
        raise OSError("The disk failed.")

    with monkeypatch.context() as patch:
        patch.setattr(grown.database, "transact", every_other_fails)
        await append(grown, 400)
    assert grown.sql("SELECT seq FROM audit_tree")[0][0] > grown.log.entries - 200
    await assert_proves(grown, hashes_of(grown), (await grown.log.checkpoint()).key)


@pytest.mark.parametrize(
    "edit",
    [
        "UPDATE audit_tree_node SET hash = printf('%064d', 0) WHERE start = 0 AND stop = 512",
        "UPDATE audit_tree_node SET hash = 'x' WHERE start = 0 AND stop = 64",
        "UPDATE audit_tree_node SET hash = printf('%064d', 0) WHERE start = 0 AND stop = 64",
        "UPDATE audit_log SET decision = 'deny' WHERE seq = 97",
        "UPDATE audit_log SET run_id = 'r' WHERE seq = 20",
        "UPDATE audit_log SET actor = 'eve' WHERE seq = 1010",
        "DELETE FROM audit_log WHERE seq > 1000",
        "DELETE FROM audit_log WHERE seq < 130",
    ],
)
async def test_nothing_is_signed_over_what_was_edited_without_the_key(grown, edit):
    grown.sql(edit)
    with pytest.raises(Conflict, match="Nothing is signed"):
        await grown.log.evidence("r")
    assert grown.cli("export", "--run", "r").exit_code == 1


async def test_an_entry_hidden_from_the_index_stops_evidence_once_the_log_is_verified(grown):
    grown.sql("UPDATE audit_log SET run_id = 'other' WHERE seq = 388")
    assert not (await grown.log.verify()).ok
    with pytest.raises(Conflict, match="Entry 388"):
        await grown.log.evidence("r")


@pytest.mark.parametrize("edit", ["DELETE FROM audit_tree", "UPDATE audit_tree SET root = hash"])
async def test_a_tree_without_a_signed_root_is_rebuilt(grown, edit):
    saved = await grown.log.tree_checkpoint()
    grown.sql("UPDATE audit_tree_node SET hash = printf('%064d', 0)")
    grown.sql(edit)
    await append(grown, 200)
    await assert_proves(grown, hashes_of(grown), saved.tree.key, saved)
    await eventually(lambda: grown.sql("SELECT 1 FROM audit_tree WHERE root != hash"))
    await assert_proves(grown, hashes_of(grown), saved.tree.key, saved)


@pytest.mark.parametrize("kind", [[], ["--tree"]])
async def test_a_checkpoint_proves_that_it_extends_a_saved_one(site, kind):
    def verify(file, checkpoint):
        return site.cli("verify", "--file", file, "--checkpoint", checkpoint, "--public-key", key)

    key = site.save("key.pem", "public-key")
    await site.stop()
    backup = {name: (site.directory / name).read_bytes() for name in ("genie.db", "audit.head")}
    await site.start()
    await site.write(3)
    saved = site.save("saved.json", "checkpoint", *kind)
    await site.write(4)
    newer = site.save("newer.json", "checkpoint", "--extends", saved)
    assert "extends the saved checkpoint at entry 13" in verify(newer, saved).output
    assert site.cli("verify", "--checkpoint", newer).exit_code == 0
    assert "has no proof" in str(verify(site.save("bare.json", "checkpoint", "--tree"), saved).output)
    assert json.loads(newer.read_text())["head"] == json.loads(site.cli("checkpoint").output)

    # The owner of the key goes back to a copy, and writes another history.
    await site.stop()
    for name, content in backup.items():
        (site.directory / name).write_bytes(content)
    await site.start()
    await site.write(7, actor="eve")
    forked = verify(site.save("forked.json", "checkpoint", "--extends", saved), saved)
    assert (forked.exit_code, "does not extend" in forked.output) == (1, True)


async def test_a_checkpoint_that_retention_removed_cannot_be_proved(site):
    saved = site.save("saved.json", "checkpoint", "--tree")
    assert await site.log.apply_retention(site.now + 1) == 10
    verify_checkpoint(checkpoint := await site.log.tree_checkpoint(), [checkpoint.head.key])
    assert "retention has removed" in site.cli("checkpoint", "--extends", saved).output
