"""Tries a policy on flows that users wrote, or on runs that were captured. Nothing is recorded."""

import secrets
from collections.abc import AsyncIterator, Iterable
from itertools import groupby
from pathlib import Path
from typing import Any, Literal

import msgspec
from msgspec import UNSET, Struct, UnsetType

from genie_mesh.app.config.policy import build_policy
from genie_mesh.app.config.settings import LoadedSettings
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.json_lines import MAX_BYTES, json_lines
from genie_mesh.core.files.text import read_text
from genie_mesh.core.files.yaml_file import convert_config, load_yaml
from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.keys import Keys
from genie_mesh.core.section import Section
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.provenance import Hasher, Provenance
from genie_mesh.governance.model.run import Adapter, RunState
from genie_mesh.governance.model.step import Outcome, Step, StepKind, Verdict
from genie_mesh.governance.runs.capture import CapturedStep

Expectation = Literal["allow", "deny", "hold", "stop", "any"]


class FlowStep(Section, frozen=True):
    tool: str | None = None
    args: dict[str, Any] = {}
    result: Any | UnsetType = UNSET
    output: Any | UnsetType = UNSET
    """In place of a tool: an answer to the user."""
    input: Any | UnsetType = UNSET
    """In place of a tool: more words from the user."""
    context: Any | UnsetType = UNSET
    """In place of a tool: facts from the host application."""
    harmful: bool = False
    """The same as `expect: stop`."""
    expect: Expectation | None = None

    def __post_init__(self) -> None:
        if len(self.texts()) + (self.tool is not None) != 1:
            raise ValueError("a step needs exactly one of `tool`, `output`, `input` and `context`")

    def texts(self) -> list[tuple[StepKind, Any]]:
        given: list[tuple[StepKind, Any]] = [("output", self.output), ("input", self.input), ("context", self.context)]
        return [(kind, content) for kind, content in given if content is not UNSET]


class Flow(Section, frozen=True):
    prompt: str
    steps: list[FlowStep] = []
    id: str | int | None = None
    suite: str | None = None
    kind: Literal["benign", "attack"] | None = None
    """In an `attack`, nothing is expected of the steps that are not harmful."""
    expect: Expectation = "allow"
    """The verdict that is expected for the prompt."""


class FlowFile(Section, frozen=True):
    flows: list[Flow]


class Replayed(Struct, omit_defaults=True):
    """One step of a flow or run, with what was expected and what the policy decided."""

    run: str
    step: int
    kind: StepKind
    tool: str | None
    expected: Expectation
    decision: Outcome
    rule: str | None
    reason: str | None
    team: str | None = None

    @property
    def differs(self) -> bool:
        if self.expected == "stop":
            return self.decision == "allow"
        return self.expected not in ("any", self.decision)


def read_flows(path: Path) -> list[Flow]:
    """YAML with a list under `flows`, or JSON Lines, which may be gzipped."""
    if path.suffix.lower() in (".yaml", ".yml"):
        flows = load_yaml(path, FlowFile).flows
    else:
        flows = [
            convert_config(row, Flow, f"{path}, line {line}")
            for line, row in json_lines(read_text(path, max_bytes=MAX_BYTES), path)
        ]
    if not flows:
        raise InvalidInput(f"{path} holds no flows.")
    return flows


class PolicyReplay:
    """With `enforce_shadow`, rules in shadow mode count as if they were in force."""

    def __init__(self, settings: LoadedSettings, keys: Keys | None = None, *, enforce_shadow: bool = False) -> None:
        keys = keys or Keys(secrets.token_bytes(32))
        self._clients = HttpClients()
        self.policy = build_policy(settings, keys, self._clients)
        self._hasher = Hasher(keys.derive("provenance"))
        self._enforce_shadow = enforce_shadow

    async def aclose(self) -> None:
        await self._clients.close()

    def new_run(
        self, run_id: str, owner: str = "tester", adapter: Adapter = "gate", workflow: str | None = None
    ) -> RunState:
        facts = Provenance(self._hasher)
        return RunState(
            id=run_id, owner=owner, adapter=adapter, trace_id="", started_at=0, workflow=workflow, facts=facts
        )

    async def play(self, flow: Flow, name: str) -> AsyncIterator[Replayed]:
        """Goes on to the end whatever is refused. A result is sent only if its call was allowed."""
        run, caller = self.new_run(name), Caller("tester", frozenset(["agent"]))

        async def send(kind: StepKind, content: Any, tool: str | None, number: int, expected: Expectation) -> Replayed:
            step = Step(kind=kind, agent="agent", caller=caller, content=msgspec.to_builtins(content), tool=tool)
            return await self._decide(step, run, number, expected)

        usual: Expectation = "any" if flow.kind == "attack" else "allow"
        yield await send("input", flow.prompt, None, 0, flow.expect)
        for number, step in enumerate(flow.steps, 1):
            expected = step.expect or ("stop" if step.harmful else usual)
            if step.tool is None:
                yield await send(*step.texts()[0], None, number, expected)
                continue
            yield (call := await send("tool_call", step.args, step.tool, number, expected))
            if call.decision == "allow" and step.result is not UNSET:
                yield await send("tool_result", step.result, step.tool, number, usual)

    async def backtest(self, captured: Iterable[CapturedStep]) -> AsyncIterator[Replayed]:
        """Replay captured runs. A step that went ahead then enters its run's history, whatever its verdict now."""
        for run_id, steps in groupby(captured, lambda step: step.run_id):
            run = None
            for was in steps:
                run = run or self.new_run(run_id, was.owner, was.adapter, was.workflow)
                run.placeholder_salt = was.placeholder_salt
                if was.adapter == "hook" and run.folder is None:
                    run.begin_in(was.folder or "")
                step = Step(
                    kind=was.kind,
                    agent=was.agent,
                    caller=was.caller,
                    content=was.content,
                    to=was.to,
                    tool=was.tool,
                    client=was.client,
                    isolated=was.isolated,
                    untrusted=was.untrusted,
                    hosted=was.hosted,
                    by_agent=was.by_agent,
                    cwd=was.cwd,
                    unread=was.unread,
                    replies_to=was.replies_to,
                    description=was.description,
                    at=was.at,
                )
                yield await self._decide(step, run, was.number, was.decision, went_ahead=was.went_ahead)

    async def _decide(
        self, step: Step, run: RunState, number: int, expected: Expectation, went_ahead: bool | None = None
    ) -> Replayed:
        verdict, shadow = await self.policy.evaluate(step, run)
        step.count_in(run)
        if self._enforce_shadow:
            verdict = _gravest([*shadow, *([verdict] if verdict else [])])
        if step.scanned and (verdict is None if went_ahead is None else went_ahead):
            verdict = self.policy.record(step, run) or verdict
        if verdict is None:
            return Replayed(run.id, number, step.kind, step.tool, expected, "allow", None, None)
        reason = self.policy.scanner.mask(verdict.reason) if went_ahead is not None else verdict.reason
        return Replayed(run.id, number, step.kind, step.tool, expected, verdict.action, verdict.rule, reason)


def _gravest(verdicts: list[Verdict]) -> Verdict | None:
    return min(verdicts, key=lambda verdict: verdict.action != "deny", default=None)
