"""Rates of the audit log, beside the toolkit's file sink: `python bench/audit.py [ENTRIES [WRITERS]]`.

`python bench/audit.py tree [ENTRIES]` measures only the Merkle tree: what it adds to an append, and one run's evidence.
"""

import asyncio
import sys
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from statistics import median

import uvloop
from peers.running import toolkit_audit_rates

from genie_mesh.core.ids import new_id
from genie_mesh.core.storage.connecting import open_database
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.audit.tree_writer import TreeWriter
from genie_mesh.governance.audit.verifier import verify_evidence

ROUNDS = 3


@asynccontextmanager
async def open_log(directory: Path) -> AsyncIterator[tuple[AuditLog, Journal]]:
    database = open_database(directory / "genie.db")
    await database.transact(metadata.create_all)
    journal = Journal(database)
    log = AuditLog(database, journal, directory, time.time)
    await log.open()
    journal.start()
    try:
        yield log, journal
    finally:
        await journal.stop()
        await log.close()
        await database.close()


async def append_rate(log: AuditLog, journal: Journal, entries: int, writers: int = 500) -> float:
    """Durable appends a second. Each writer waits for each entry. A run has ten, and ids like the server's."""
    runs = max(1, entries // writers // 10)

    async def write() -> None:
        for _ in range(runs):
            run_id, trace_id = f"ask-{new_id()}", new_id()
            for hop in range(10):
                log.record(
                    actor="ann",
                    action="message",
                    decision="allow",
                    agent_id=f"agent-{hop}",
                    run_id=run_id,
                    trace_id=trace_id,
                    details={"hop": hop},
                )
                await journal.durable()

    start = time.perf_counter()
    await asyncio.gather(*(write() for _ in range(writers)))
    return runs * 10 * writers / (time.perf_counter() - start)


async def verify_rate(log: AuditLog) -> float:
    """Entries verified a second."""
    start = time.perf_counter()
    result = await log.verify()
    if not result.ok:
        raise RuntimeError(result.reason)
    return result.entries / (time.perf_counter() - start)


class NoTree(TreeWriter):
    """Does nothing, for the comparison."""

    def write(self, *_: object) -> None: ...

    def committed(self, *_: object) -> None: ...

    def needs_reading(self, head: int) -> bool:
        return False


async def append_ratio(pairs: int = 9, entries: int = 10_000) -> list[float]:
    """The processor time of appends with the tree, over that without it. The two logs take turns."""

    async def cost(log: AuditLog, journal: Journal) -> float:
        start = time.process_time()
        await append_rate(log, journal, entries)
        return time.process_time() - start

    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        async with open_log(Path(one)) as with_tree, open_log(Path(other)) as without:
            await with_tree[0].apply_retention(0)  # It stores the first root, so no round pays for a start.
            without[0]._writer.tree = NoTree(time.time)
            return sorted([await cost(*with_tree) / await cost(*without) for _ in range(pairs)])


async def evidence_cost(entries: int) -> None:
    """A run of ten entries that are spread evenly over the log, so that its proofs share little."""
    with tempfile.TemporaryDirectory() as directory:
        async with open_log(Path(directory)) as (log, journal):
            await log.apply_retention(0)
            for number in range(entries):
                run_id = "other" if number % (entries // 10) else "asked"
                log.record(actor="ann", action="message", decision="allow", run_id=run_id)
                if number % 1000 == 999:
                    await journal.durable()
            times = []
            for _ in range(5):
                start = time.perf_counter()
                evidence = await log.evidence("asked")
                times.append(time.perf_counter() - start)
            verify_evidence(evidence, [evidence.run.key])
    longest = max(len(entry.proof) for entry in evidence.entries)
    print(f"evidence in {entries:,} entries: {median(times) * 1000:.0f} ms, with proofs of up to {longest} hashes")


async def tree(entries: int = 1_000_000) -> None:
    ratios = await append_ratio()
    spread = f"{ratios[0]:.2f} to {ratios[-1]:.2f}"
    print(f"an append with the tree: {median(ratios):.3f} times the cost without it ({spread}; target 1.1)", flush=True)
    await evidence_cost(entries)


async def main(entries: int = 50_000, writers: int = 500) -> None:
    """The two take turns, and the median of the rounds' ratios counts."""
    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as directory:
            async with open_log(Path(directory)) as (log, journal):
                ours = await append_rate(log, journal, entries, writers), await verify_rate(log)
        rounds.append([(mine / theirs, mine, theirs) for mine, theirs in zip(ours, toolkit_audit_rates(), strict=True)])
    for title, target, column in zip(
        ("durable appends", "verification"), (5, 4), zip(*rounds, strict=True), strict=True
    ):
        ratio, mine, theirs = sorted(column)[ROUNDS // 2]
        print(f"{title}: {mine:,.0f}/s, {ratio:.1f} times the toolkit's {theirs:,.0f}/s (target {target})")


if __name__ == "__main__":
    if sys.argv[1:2] == ["tree"]:
        uvloop.run(tree(*map(int, sys.argv[2:])))
    else:
        uvloop.run(main(*map(int, sys.argv[1:])))
