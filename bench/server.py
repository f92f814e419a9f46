"""The server over HTTP, beside a bare Litestar echo: `python bench/server.py DATA_DIR [MEASURE ...]`."""

import asyncio
import json
import statistics
import sys
import tempfile
import time
import urllib.request
from collections import Counter
from pathlib import Path

import uvloop
from load import STAND_INS, Bodies, Served, Traffic, genie, load, read_reply, started, timed

SECONDS, ROUNDS = 3, 3


async def beside_echo(title: str, target: float, served: Served, echo: Served, path: str, bodies: Bodies) -> int:
    """The two take turns, and the median of the rounds' ratios counts. Returns how many requests were answered."""
    answered = (await load(served, path, bodies, 1)).statuses[200]
    rounds = []
    for _ in range(ROUNDS):
        bare, ours = await load(echo, "/echo", bodies, SECONDS), await load(served, path, bodies, SECONDS)
        rounds.append((ours.rate / bare.rate, ours.rate, bare.rate))
        answered += ours.statuses[200]
    ratio, rate, bare_rate = sorted(rounds)[ROUNDS // 2]
    print(f"{title}: {rate:,.0f}/s, {ratio:.1%} of the echo's {bare_rate:,.0f}/s (target {target:.0%})")
    return answered


async def gate(folder: Path, echo: Served, traffic: Traffic) -> None:
    with genie(folder, {"tools": Traffic.TOOLS}) as served:
        await beside_echo("/v1/gate", 0.20, served, echo, "/v1/gate", traffic.steps)


async def inputs(folder: Path, echo: Served, traffic: Traffic) -> None:
    with genie(folder) as served:
        await beside_echo("/v1/gate with inputs of 2 KB", 0.20, served, echo, "/v1/gate", traffic.inputs)


async def stall(folder: Path, _echo: Served, traffic: Traffic) -> None:
    """Small steps go on while a large result is decided, and while a later call makes the server index it."""
    steps = traffic.steps(0)

    async def small_steps_during(work: asyncio.Future[float]) -> list[float]:
        return [await timed(served, "/v1/gate", next(steps)) for _ in iter(work.done, True)]

    async def large(run: str, result: bytes) -> float:
        took_s = await timed(served, "/v1/gate", result)
        call = {"run_id": run, "kind": "tool_call", "tool": "send", "args": {"to": "c7@shop.example"}}
        return took_s + await timed(served, "/v1/gate", json.dumps(call).encode())

    tools = Traffic.TOOLS | {"send": {"effect": "outbound", "targets": ["to"]}}
    with genie(folder, {"tools": tools}) as served:
        rounds = []
        for run in (f"large-{number}" for number in range(ROUNDS)):
            usual = statistics.median(await small_steps_during(asyncio.create_task(asyncio.sleep(1, 0.0))))
            step = {"run_id": run, "kind": "tool_result", "tool": "search_faq", "content": traffic.records(6000)}
            work = asyncio.create_task(large(run, result := json.dumps(step).encode()))
            rounds.append((max(await small_steps_during(work)) / usual, usual, await work))
    ratio, usual, took_s = sorted(rounds)[ROUNDS // 2]
    print(
        f"beside a result of {len(result) // 1000} KB, which took {took_s:.2f} s: a small step waited at most "
        f"{ratio:.0f} times its usual {usual * 1000:.1f} ms (target 10)"
    )


async def ask(folder: Path, echo: Served, traffic: Traffic) -> None:
    with genie(folder) as served:
        print(
            f"start to ready: {served.ready_after_s:.2f} s (target 2); "
            f"idle: {served.status('VmRSS'):.0f} MB (target 150)"
        )
        await beside_echo("/v1/ask", 0.08, served, echo, "/v1/ask", traffic.questions)


async def traced(folder: Path, echo: Served, traffic: Traffic) -> None:
    with started(STAND_INS, folder.parent) as sink:
        with genie(
            folder, env={"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": f"http://127.0.0.1:{sink.port}/v1/traces"}
        ) as served:
            answered = await beside_echo(
                "/v1/ask, every span exported", 0.04, served, echo, "/v1/ask", traffic.questions
            )
        arrived = json.load(await asyncio.to_thread(urllib.request.urlopen, f"http://127.0.0.1:{sink.port}/asks"))
        print(f"  traces that arrived: {arrived:,} of {answered:,}")


async def overload(folder: Path, _echo: Served, traffic: Traffic) -> None:
    """Requests arrive at three times the rate that the server can answer, whether or not it keeps up."""
    with genie(folder) as served:
        capacity = (await load(served, "/v1/ask", traffic.questions, SECONDS)).rate
        idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []
        statuses, questions, asking = Counter[str](), traffic.questions(0), []

        async def one() -> None:
            reader, writer = idle.pop() if idle else await asyncio.open_connection("127.0.0.1", served.port)
            try:
                writer.write(served.request("/v1/ask", next(questions)))
                status, head = await read_reply(reader)
            except (OSError, asyncio.IncompleteReadError):
                statuses["closed"] += 1
                return
            statuses[f"{status}{' with Retry-After' * (b'retry-after' in head)}"] += 1
            idle.append((reader, writer))

        async def activate() -> float:
            await asyncio.sleep(6)
            return await timed(served, "/v1/governance/killswitch", b'{"scope": "agent:unused"}')

        activating, began = asyncio.create_task(activate()), time.perf_counter()
        while (elapsed := time.perf_counter() - began) < 10:
            asking += [asyncio.create_task(one()) for _ in range(int(3 * capacity * elapsed) - len(asking))]
            await asyncio.sleep(0.005)
        await asyncio.gather(*asking)
        kept = statuses["200"] / (time.perf_counter() - began) / capacity
        print(
            f"at three times capacity: {kept:.0%} of the throughput; {dict(statuses)}; "
            f"a switch took {await activating:.2f} s (target 0.25)"
        )


MEASURES = {measure.__name__: measure for measure in (gate, inputs, stall, ask, traced, overload)}


async def main(data: Path, names: list[str]) -> None:
    with tempfile.TemporaryDirectory() as folder, started(STAND_INS, Path(folder)) as echo:
        for name in names or MEASURES:
            await MEASURES[name](Path(folder) / name, echo, Traffic(data))


if __name__ == "__main__":
    uvloop.run(main(Path(sys.argv[1]), sys.argv[2:]))
