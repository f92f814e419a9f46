"""Memory, queries and pages as one server's history grows to 200,000 runs: `python bench/growth.py DATA_DIR`."""

import sys
import tempfile
from pathlib import Path

import uvloop
from load import Served, Traffic, genie, load, timed

QUERIES = [
    "/v1/governance/audit?decision=deny",
    "/v1/governance/audit?agent_id=analyzer&since=2020-01-01T00:00:00Z",
    f"/v1/governance/audit?trace_id={'a' * 32}",
    "/v1/governance/slo",
    "/v1/runs?status=failed",
    f"/v1/evals?trace_id={'a' * 32}",
]
PAGES = ["", "/runs", "/runs?status=failed", "/runs?agent_id=nobody", "/approvals", "/controls", "/quality", "/audit"]
_MOST_SECONDS = 1800


async def median_ms(served: Served, path: str) -> float:
    return sorted([await timed(served, path) for _ in range(5)])[2] * 1000


async def main(data: Path) -> None:
    traffic, runs, memory, queries, starts = Traffic(data), 0, [], [], []
    with tempfile.TemporaryDirectory() as folder:
        # The first stretch only finds the start-up time of a log of 100,000 entries.
        with genie(Path(folder)) as served:
            runs += (await load(served, "/v1/ask", traffic.questions, _MOST_SECONDS, most=16_500)).statuses[200]
            queries.append([await median_ms(served, path) for path in QUERIES])
        with genie(Path(folder)) as served:
            starts.append(served.ready_after_s)
            for more in (20_000, 65_000, 115_000):
                runs += (await load(served, "/v1/ask", traffic.questions, _MOST_SECONDS, most=more)).statuses[200]
                memory.append(served.status("VmRSS"))
                if more == 65_000:
                    pages = {page or "/": round(await median_ms(served, f"/console{page}")) for page in PAGES}
                    print(f"console pages with {runs:,} runs, in ms (target 300): {pages}")
            queries.append([await median_ms(served, path) for path in QUERIES])
        with genie(Path(folder)) as served:
            starts.append(served.ready_after_s)
        size = (Path(folder) / ".genie/genie.db").stat().st_size
    print(
        f"memory: {memory[0]:.0f} MB after 20,000 runs, {memory[2]:.0f} MB after 200,000 "
        f"({memory[2] / memory[0] - 1:+.0%}; target 20%)"
    )
    print(f"from 16,500 to {runs:,} runs, of six audit entries each; {size / runs / 1000:.1f} kB on disk a run")
    print(f"  start to ready: {starts[0]:.2f} s, then {starts[1]:.2f} s")
    for path, small, large in zip(QUERIES, *queries, strict=True):
        print(f"  {path[:60]}: {small:.1f} ms, then {large:.1f} ms")


if __name__ == "__main__":
    uvloop.run(main(Path(sys.argv[1])))
