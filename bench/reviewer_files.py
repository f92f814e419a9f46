"""Stands in for a reviewer model: it writes the questions to one file, and takes the answers from another."""

import hashlib
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any

from aiohttp import web

from genie_mesh.core.files.json_lines import json_lines
from genie_mesh.core.files.text import read_text
from genie_mesh.governance.model.vault import PLACEHOLDER


def _answers_in(path: Path | None) -> dict[str, dict[str, Any]]:
    answers = {}
    for line, row in json_lines(read_text(path), path) if path else ():
        if not (isinstance(row, dict) and isinstance(row.get("id"), str) and isinstance(row.get("allow"), bool)):
            raise SystemExit(f"{path}, line {line}: an answer needs an `id`, and `allow` as true or false.")
        answers[row["id"]] = {"allow": row["allow"], "reason": str(row.get("reason", ""))}
    return answers


@asynccontextmanager
async def reviewer_from_files(questions: Path | None, answers: Path | None) -> AsyncIterator[dict[str, str]]:
    """Yield the provider's settings. A question with no answer gets a no."""
    known, asked = _answers_in(answers), {}

    async def chat(request: web.Request) -> web.Response:
        messages = (await request.json())["messages"]
        # Each server makes other placeholders, and an id must stay the same.
        key = hashlib.sha256(PLACEHOLDER.sub("", messages[-1]["content"]).encode()).hexdigest()[:16]
        asked[key] = messages
        reply = json.dumps(known.get(key, {"allow": False, "reason": "The file has no answer."}))
        return web.json_response({"choices": [{"index": 0, "message": {"content": reply}, "finish_reason": "stop"}]})

    application = web.Application()
    application.router.add_post("/v1/chat/completions", chat)
    runner = web.AppRunner(application)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield {"kind": "openai", "url": f"http://127.0.0.1:{runner.addresses[0][1]}/v1", "model": "files"}
    finally:
        await runner.cleanup()
    if questions:
        lines = (json.dumps({"id": key, "messages": asked[key]}, ensure_ascii=False) for key in sorted(asked))
        questions.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")  # noqa: ASYNC240
    print(
        f"\nThe reviewer got {len(asked)} different questions, and {len(asked.keys() - known)} of them had no answer."
    )
