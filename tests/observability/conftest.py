import asyncio

import pytest

from support.agents import handler

HOLDINGS = {"holdings": {"Gilt fund": 600, "Index fund": 400}}


@pytest.fixture
async def busy(serve, model):
    """A server, and a workload that touches everything that is measured."""
    model.always("Rates matter.", usage=(10, 5, 2))
    tools = {name: {"handler": handler(name)} for name in ("add", "broken")}
    server = await serve(
        {
            "llm": {
                "providers": [model.ollama, model.openai],
                "prices": {"scripted": {"input": 1, "output": 2}},
                "capture_prompts": True,
            },
            "mesh": {"agents": {"analyzer": {"tools": list(tools)}}},
            "tools": tools,
            "budgets": {"subject_daily": {"tokens": 10**9}},
            "rules": [
                {"name": "no", "when": 'tool == "forbidden"'},
                {"name": "wait", "when": 'tool == "doubtful"', "action": "hold"},
                {"name": "maybe", "when": 'tool == "doubtful"', "mode": "shadow"},
            ],
        }
    )

    async def workload():
        model.reply(status=500)
        model.reply(tool_calls=[("add", {"a": 1}), ("broken", {})], usage=(10, 5, 2))
        assert (await server.ask("My PAN is ABCDE1234F. What is my risk?", HOLDINGS)).status_code == 200
        await server.gate("input", content=[{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}])
        await server.call("forbidden")
        await server.call("doubtful")
        await asyncio.sleep(0.1)

    return server, workload
