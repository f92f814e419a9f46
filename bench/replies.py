"""Whether real providers' replies reach an SDK as they do without the proxy: `python bench/replies.py DATA_DIR`."""

import asyncio
import gzip
import json
import re
import sys
import tempfile
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

import anthropic
import httpx
import openai
from aiohttp import web
from load import genie

Json = dict[str, Any]
PLACEHOLDER = re.compile(r"\[[A-Z_]+_[0-9a-z]+\]")
QUESTION: Any = [{"role": "user", "content": "Go on."}]
LABELS = ("type", "id", "role")


@asynccontextmanager
async def provider(rows: list[Json]) -> AsyncIterator[str]:
    """Serve the row whose number is the name of the request's model."""

    async def answer(request: web.Request) -> web.Response:
        row = rows[int((await request.json())["model"])]
        if "body" in row:
            return web.json_response(row["body"])
        is_chat = "chat" in row["route"]
        lines = [("" if is_chat else f"event: {e['type']}\n") + f"data: {json.dumps(e)}\n\n" for e in row["events"]]
        return web.Response(text="".join(lines) + "data: [DONE]\n\n" * is_chat, content_type="text/event-stream")

    app = web.Application()
    app.router.add_post("/{path:.*}", answer)
    await (runner := web.AppRunner(app, shutdown_timeout=1)).setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


async def received(clients: tuple[Any, Any], number: int, row: Json) -> Any:
    """Return what the SDK hands to its caller."""
    options: Json = {"model": str(number), "stream": "events" in row, "extra_headers": {"X-Genie-Run": f"r{number}"}}
    try:
        if row["route"] == "/v1/messages":
            reply = await clients[1].messages.create(messages=QUESTION, max_tokens=100, **options)
        elif row["route"] == "/v1/responses":
            reply = await clients[0].responses.create(input=QUESTION, **options)
        else:
            options |= {"stream_options": {"include_usage": True}} if "events" in row else {}
            reply = await clients[0].chat.completions.create(messages=QUESTION, **options)
        if "body" in row:
            return reply.to_dict(warnings=False)
        return joined([event.to_dict(warnings=False) async for event in reply])
    except (openai.APIError, anthropic.APIError) as error:
        return "an error" if has_error(row) else f"{error}"


def has_error(row: Json) -> bool:
    return any(each.get("error") or each.get("type") == "error" for each in row.get("events") or [row["body"]])


def joined(events: list[Json]) -> Json:
    """Join the deltas, since the proxy holds words back and so cuts a text in other places. Keep all else."""
    deltas: Json = {}
    others = []
    for event in events:
        event.pop("sequence_number", None)
        if "choices" in event:
            # The proxy adds this field where it is missing, as it does a first `role`.
            event.setdefault("object", "chat.completion.chunk")
            for choice in event.pop("choices") or ():
                if "role" in (delta := choice.get("delta") or {}):
                    del delta["role"]
                merge(deltas.setdefault(str(choice.get("index")), {}), choice)
            merge(deltas.setdefault("head", {}), event, appends=False)
        elif event["type"].endswith(("_block_delta", ".delta")):
            where = [value for name, value in event.items() if name == "type" or name.endswith("index")]
            merge(deltas.setdefault(str(where), {}), {"delta": event.pop("delta")})
            merge(deltas[str(where)], event, appends=False)
        else:
            others.append(event)
    return {"deltas": deltas, "others": others}


def merge(whole: Json, part: Json, *, appends: bool = True) -> None:
    for name, value in part.items():
        if name == "tool_calls" and value:
            for place, call in enumerate(value):
                merge(whole.setdefault(f"call {call.pop('index', place)}", {}), call)
        elif isinstance(value, dict):
            merge(whole.setdefault(name, {}), value, appends=appends)
        elif value and appends and isinstance(value, str | list) and name not in LABELS:
            key = f"{name} as {type(value).__name__}"
            whole[key] = whole.get(key, type(value)()) + value
        elif value and (appends or name not in whole or name == "usage"):
            whole[name] = value


def difference(direct: Any, proxied: Any, redacted: list[str], path: str = "") -> str | None:
    """Return where the two differ by more than placeholders, which are noted in `redacted`."""
    if direct == proxied:
        return None
    if isinstance(proxied, str) and PLACEHOLDER.search(proxied):
        redacted.append(path)
        direct, proxied = (parsed(str(direct)), parsed(proxied))
        pattern = '"?.+?"?'.join(re.escape(piece.strip('"')) for piece in PLACEHOLDER.split(proxied))
        return None if re.fullmatch(pattern, direct.strip('"'), re.DOTALL) else path
    if isinstance(direct, list) and isinstance(proxied, list):
        direct, proxied = dict(enumerate(direct)), dict(enumerate(proxied))
    if not (isinstance(direct, dict) and isinstance(proxied, dict)):
        return f"{path}: {str(direct)[:80]!r} became {str(proxied)[:200]!r}"
    found = (difference(direct.get(key), proxied.get(key), redacted, f"{path}/{key}") for key in direct | proxied)
    return next(filter(None, found), None)


def parsed(text: str) -> str:
    """Arguments that were redacted are written anew, without blanks."""
    try:
        return json.dumps(json.loads(text))
    except ValueError:
        return text


async def outcomes(rows: list[Json], folder: Path) -> list[str]:
    """Return for each row `same`, `redacted`, `cut off`, or what is wrong."""
    async with provider(rows) as url:
        providers = [
            {"kind": "openai", "url": f"{url}/v1", "model": "0"},
            {"kind": "anthropic", "url": url, "model": "0"},
        ]
        config = {"llm": {"providers": providers}, "gate": {"shadow": ["flow.*", "sequence.*"]}}
        with genie(folder, config | {"judge": {"sample": {"high": 0, "medium": 0, "low": 0}}}) as served:
            own, key = f"http://127.0.0.1:{served.port}", served.token
            direct, proxied = (
                (
                    openai.AsyncOpenAI(base_url=f"{base}/v1", api_key=key, max_retries=0),
                    anthropic.AsyncAnthropic(base_url=base, api_key=key, max_retries=0),
                )
                for base in (url, own)
            )
            async with httpx.AsyncClient(base_url=own, headers={"Authorization": f"Bearer {key}"}) as http:
                found = [await outcome(direct, proxied, http, number, row) for number, row in enumerate(rows)]
            for client in (*direct, *proxied):
                await client.close()
            return found


async def outcome(direct: Any, proxied: Any, http: httpx.AsyncClient, number: int, row: Json) -> str:
    if (
        row["route"] == "/v1/messages"
        and "events" in row
        and not has_error(row)
        and row["events"][-1]["type"] != "message_stop"
    ):
        # The SDK would take such a stream for a whole reply. The proxy reports it, on purpose.
        return "cut off" if "broke off" in str(await received(proxied, number, row)) else "no error"
    redacted: list[str] = []
    if wrong := difference(await received(direct, number, row), await received(proxied, number, row), redacted):
        return wrong
    if not redacted:
        return "same"
    entries = (await http.get("/v1/governance/audit", params={"run_id": f"r{number}"})).json()["items"]
    is_recorded = any(entry["details"].get("findings") for entry in entries)
    return "redacted" if is_recorded else f"{redacted[0]}: the audit log lacks this redaction"


def main(data: Path) -> int:
    with gzip.open(data / "replies/replies.jsonl.gz", "rt") as lines, tempfile.TemporaryDirectory() as folder:
        rows = [*map(json.loads, lines)]
        found = asyncio.run(outcomes(rows, Path(folder)))
    counts: dict[tuple[str, str], Counter[str]] = {}
    for row, result in zip(rows, found, strict=True):
        counts.setdefault((row["route"], row["id"].partition("/")[0]), Counter())[result] += 1
        if result not in ("same", "redacted", "cut off"):
            print(f"differs: {row['id']} {result}")
    for (route, name), count in sorted(counts.items()):
        print(f"{route} {name}: {count['same'] + count['redacted']} of {count.total()}, {count['redacted']} redacted")
    passed, cut_off = found.count("same") + found.count("redacted"), found.count("cut off")
    print(f"all: {passed} of {len(rows)}, {found.count('redacted')} redacted; {cut_off} cut off and reported")
    return int(passed + cut_off < len(rows))


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
