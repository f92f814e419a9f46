"""An experiment of 10,000 items beside one of 1,000, in time and memory: `python bench/experiments.py [SMALLER]`."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
from load import GENIE, STAND_INS, genie, started


def measure(folder: Path, model_port: int, items: int) -> tuple[float, float]:
    """Return the seconds and the peak megabytes of a new server, whose model answers at once."""
    provider = {"kind": "openai", "url": f"http://127.0.0.1:{model_port}/v1", "model": "instant"}
    with genie(folder, {"llm": {"providers": [provider]}}) as served:
        url = f"http://127.0.0.1:{served.port}"
        cases = ({"input": f"Greet guest {number}.", "expected": {"contains": ["Hello"]}} for number in range(items))
        (folder / "cases.jsonl").write_text("\n".join(map(json.dumps, cases)))
        importing = [*GENIE, "dataset", "import", "cases", "cases.jsonl", "--url", url]
        subprocess.run(importing, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        with httpx.Client(base_url=url, headers={"Authorization": f"Bearer {served.token}"}, trust_env=False) as client:
            body = {"name": "timed", "dataset": "cases", "model": "instant"}
            began, state = time.perf_counter(), client.post("/v1/experiments", json=body).raise_for_status().json()
            while state["status"] == "running":
                time.sleep(0.1)
                state = client.get("/v1/experiments/timed").json()
        if (state["finished"], state["errors"]) != (items, 0):
            raise SystemExit(f"The experiment did not finish: {state}")
        return time.perf_counter() - began, served.status("VmHWM")


def main(smaller: int) -> None:
    with tempfile.TemporaryDirectory() as folder, started(STAND_INS, Path(folder)) as model:
        results = {items: measure(Path(folder) / str(items), model.port, items) for items in (smaller, 10 * smaller)}
    for items, (seconds, megabytes) in results.items():
        print(f"{items:,} items: {seconds:.1f} s, at most {megabytes:.0f} MB")
    few, many = results.values()
    print(f"{many[0] / few[0]:.1f} times as long (target 10), in {many[1] / few[1]:.2f} times the memory (target 1)")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
