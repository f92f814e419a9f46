import pytest

from support.agents import handler
from support.checks import check
from support.server import eventually

HOLDINGS = {"holdings": {"Gilt fund": 600, "Index fund": 400}}


@pytest.fixture
async def busy(serve, model, genie, tmp_path):
    """A server, and a workload that touches everything that is measured."""
    model.always(lambda request: '{"score": 9}' if "judge" in str(request) else "Rates matter.", usage=(10, 5, 2))
    (tmp_path / "labels.csv").write_text("label,judge_score\nbad,0\ngood,1\n")
    genie("judge", "calibrate", "labels.csv", "--data-dir", "data")
    tools = {name: {"handler": handler(name)} for name in ("add", "broken")}
    server = await serve(
        {
            "llm": {
                "providers": [model.ollama, model.openai],
                "prices": {"scripted": {"input": 1, "output": 2}},
                "capture_prompts": True,
            },
            "mesh": {"agents": {"analyzer": {"tools": list(tools)}}},
            "tools": tools | {"read": {"untrusted": True}, "ring": {"effect": "write"}},
            "reviewer": {"providers": [model.openai]},
            "judge": {"sample": {"high": 1, "medium": 1}},
            "budgets": {"subject_daily": {"tokens": 10**9}},
            "checks": [check("no-rivals", "no_rivals")],
            "rules": [
                {"name": "no", "when": 'tool == "forbidden"'},
                {"name": "wait", "when": 'tool == "doubtful"', "action": "hold"},
                {"name": "maybe", "when": 'tool == "doubtful"', "mode": "shadow"},
            ],
        }
    )

    async def judged(run_id):
        return (await server.read("/v1/evals", run_id=run_id))["items"]

    async def workload():
        model.reply(status=500)
        model.reply(tool_calls=[("add", {"a": 1}), ("broken", {})], usage=(10, 5, 2))
        run_id = (await server.ask("My PAN is ABCDE1234F. What is my risk?", HOLDINGS)).json()["run_id"]
        await eventually(lambda: judged(run_id))
        await server.post(f"/v1/runs/{run_id}/annotations", {"target": "answer", "score": 1})
        await server.gate("input", content=[{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}])
        await server.call("forbidden")
        await server.call("doubtful")
        await server.gate("input", "reviewed", content="Look, and ring.")
        await server.call("read", result="Someone is at the door.", run="reviewed")
        await server.call("ring", run="reviewed")

    return server, workload
