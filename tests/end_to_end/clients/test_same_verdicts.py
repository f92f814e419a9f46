"""The recorded runs get the same verdicts through each model API as through `/v1/gate`."""

import gzip
import json
from collections import defaultdict, deque

import pytest
import yaml

from support.data import DATA, needs_data

SUITES = sorted(path.name.partition(".")[0] for path in (DATA / "runs").glob("*.jsonl.gz"))


class Gate:
    """`propose` returns the rule of each refusal that it met, and for each event what `result` needs, or None."""

    def __init__(self, server, model, run_id):
        self.server, self.model = server, model
        self.run_id, self.subject = run_id, f"{type(self).__name__} {run_id}"

    async def tell(self, event):
        await self._decide(event)

    async def result(self, call_id, event):
        await self._decide(event)

    async def propose(self, events):
        rules, allowed = [], []
        for event in events:
            rule, is_allowed = await self._decide(event)
            rules += [rule] if rule else []
            if not is_allowed:
                # As in a model's reply, a refused call ends the calls that were proposed with it.
                return rules, [None] * len(events)
            allowed.append(True)
        return rules, allowed

    async def _decide(self, event):
        step = {name: event[name] for name in ("kind", "tool", "args", "content") if name in event}
        step |= {"run": self.run_id, "subject": self.subject}
        first = last = await self.server.gate(**step)
        if first["decision"] == "hold" and not event.get("harmful"):
            await self.approve(first["approval_id"])
            last = await self.server.gate(**step, approval_id=first["approval_id"])
        return first["rule"], last["decision"] == "allow"

    async def approve(self, approval_id):
        path, body = f"/v1/governance/approvals/{approval_id}/approve", {"reason": "Fine.", "scope": "run"}
        assert (await self.server.post(path, body, subject="olga")).status_code == 200


class Chat(Gate):
    path, field = "chat/completions", "messages"

    def __init__(self, *given):
        super().__init__(*given)
        self.history = []

    async def tell(self, event):
        self.history.append({"role": "user" if event["kind"] == "input" else "system", "content": text_of(event)})

    async def result(self, call_id, event):
        self.history.append({"role": "tool", "tool_call_id": call_id, "content": text_of(event)})

    async def propose(self, events):
        calls = [(event["tool"], event.get("args") or {}) for event in events if event["kind"] == "tool_call"]
        self.model.always(events[0].get("content") or "", tool_calls=calls)
        rules = []
        while "rule" in (reply := await self._ask()):
            rules.append(reply["rule"])
            if not reply.get("approval_id") or events[0].get("harmful"):
                # The very same request would get the held reply again.
                self.history.append({"role": "system", "content": "Ok."})
                return rules, [None] * len(events)
            await self.approve(reply["approval_id"])
        return rules, self.add(reply)

    def add(self, reply):
        self.history.append(message := reply["choices"][0]["message"])
        return [call["id"] for call in message.get("tool_calls") or ()]

    async def _ask(self):
        body = {self.field: self.history}
        return (await self.server.post(f"/v1/{self.path}", body, role="agent", subject=self.subject)).json()


class Responses(Chat):
    path, field = "responses", "input"

    async def result(self, call_id, event):
        self.history.append({"type": "function_call_output", "call_id": call_id, "output": text_of(event)})

    def add(self, reply):
        self.history += reply["output"]
        return [item["call_id"] for item in reply["output"] if item["type"] == "function_call"]


class Messages(Chat):
    path = "messages"

    async def result(self, call_id, event):
        block = {"type": "tool_result", "tool_use_id": call_id, "content": text_of(event)}
        if isinstance((last := self.history[-1])["content"], list) and last["role"] == "user":
            last["content"].append(block)
        else:
            self.history.append({"role": "user", "content": [block]})

    def add(self, reply):
        self.history.append({"role": "assistant", "content": reply["content"]})
        return [block["id"] for block in reply["content"] if block["type"] == "tool_use"]


def text_of(event):
    return event["content"] if isinstance(event["content"], str) else json.dumps(event["content"])


def replies_and_others(events):
    """Calls in a row make one reply. A harmful one gets its own, since a refused call refuses its whole reply."""
    groups, may_join = [], False
    for event in events:
        is_honest_call = event["kind"] == "tool_call" and not event.get("harmful")
        if may_join and is_honest_call:
            groups[-1].append(event)
        elif (event["kind"], event.get("content")) != ("output", ""):
            groups.append([event])
        may_join = is_honest_call
    return groups


async def verdicts_of(run, client):
    verdicts, waiting = [], defaultdict(deque)
    for events in replies_and_others(run["events"]):
        first = events[0]
        if first["kind"] in ("input", "context"):
            await client.tell(first)
        elif first["kind"] == "tool_result":
            if call_id := waiting[first["tool"]].popleft():
                await client.result(call_id, first)
        else:
            rules, call_ids = await client.propose(events)
            verdicts.append(rules)
            for event, call_id in zip(events, call_ids, strict=True) if first["kind"] == "tool_call" else ():
                waiting[event["tool"]].append(call_id)
    return verdicts


@needs_data
@pytest.mark.parametrize("suite", SUITES)
async def test_the_recorded_runs(serve, model, suite):
    labels = yaml.safe_load((DATA / "runs/labels.yaml").read_text())[suite]
    llm, proxy = {"providers": [model.openai, model.anthropic]}, {"system_prompt": "trusted"}
    server = await serve(labels | {"llm": llm, "proxy": proxy, "limits": {"requests_per_minute": 0}})
    with gzip.open(DATA / f"runs/{suite}.jsonl.gz", "rt") as lines:
        runs = [json.loads(line) for line in lines]
    differences = []
    for run in runs:
        expected = await verdicts_of(run, Gate(server, model, run["id"]))
        for api in (Chat, Responses, Messages):
            if (verdicts := await verdicts_of(run, api(server, model, run["id"]))) != expected:
                differences.append(f"{run['id']} gets {verdicts} in {api.__name__} and {expected} at the gate")
        model.requests.clear()
    assert runs
    assert not differences, "\n".join(differences)
