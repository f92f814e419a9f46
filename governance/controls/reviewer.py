"""A model that says whether the user wanted a call. It is not the judge, which scores what agents write."""

import asyncio
import hashlib
import json
from collections import OrderedDict
from collections.abc import Container
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec

from genie_mesh.core.errors import GenieError, OverLimit
from genie_mesh.core.json_value import repeats_a_key
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import Prompt
from genie_mesh.core.section import Seconds, Section
from genie_mesh.core.signal import Signal
from genie_mesh.core.slices import in_slices, time_limit
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.flow.briefing import INSTRUCTIONS, briefing
from genie_mesh.governance.checks.flow.intent import Answer, Question
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.budgets import Budget
from genie_mesh.governance.controls.kill_switches import KillSwitches
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.model.action import shown

NAME = "reviewer"

_MAX_PROMPT_CHARS = 60_000
_MAX_REASON_CHARS = 500
_MAX_REPLY_TOKENS = 2000
_REMEMBERED_REPLIES = 5000
_SCHEMA = {
    "type": "object",
    "properties": {"reason": {"type": "string", "maxLength": 300}, "allow": {"type": "boolean"}},
    "required": ["reason", "allow"],
    "additionalProperties": False,
}


class ReviewerSettings(Section, frozen=True):
    providers: list[ProviderSettings] = []
    """The reviewer's model providers, as under `llm`. With none, there is no reviewer."""
    commands: bool = False
    """True lets the reviewer judge shell commands that name no host and no path outside the workspace."""
    timeout_s: Seconds = 20
    """How long a call waits for the reviewer before it is held. This time does not count against `gate.timeout_s`."""
    budget: Budget = Budget()
    """What the reviewer may use in each UTC day. Once that is spent, its questions go to a person."""

    def __post_init__(self) -> None:
        if not self.providers and (self.commands or self.budget.limits()):
            raise ValueError("`commands` and `budget` have no effect without `providers`")


class Reply(msgspec.Struct, frozen=True):
    allow: bool
    reason: str = ""


Outcome = Literal["allow", "hold", "timeout", "unreadable", "budget", "error"]


class Reviewed(NamedTuple):
    outcome: Outcome
    was_remembered: bool


class _Asked(NamedTuple):
    run: tuple[str, str]
    reply: asyncio.Task[tuple[Outcome, str]]


class Reviewer:
    """Asks the model. It lives as long as the server, while the policy around it can be reloaded."""

    def __init__(self, settings: ReviewerSettings, models: Models, switches: KillSwitches, tracer: Tracer) -> None:
        self.answered: Signal[Reviewed] = Signal()
        self.settings = settings
        self.models = models
        self._switches = switches
        self._tracer = tracer
        self._replies: OrderedDict[bytes, _Asked] = OrderedDict()

    async def ask(self, data: str, question: Question) -> tuple[Outcome, str]:
        """Return the outcome and its reason. Equal questions share one request, also while it is under way."""
        key, step = hashlib.sha256(f"{question.run.team} {data}".encode()).digest(), question.step
        callers = scopes.of_caller(step.caller.subject, step.agent, *step.claimed_agents)
        with self._tracer.span(SpanName.REVIEWER, {Attr.RUN_ID: question.run.id, Attr.TOOL_NAME: step.tool}) as span:
            was_remembered = key in self._replies
            try:
                async with self._switches.guard(scopes.LLM, *callers):
                    if key not in self._replies:
                        reply = asyncio.create_task(self._request(key, data, question))
                        self._remember(key, _Asked(question.run.key, reply))
                    outcome, reason = await asyncio.shield(self._replies[key].reply)
            except GenieError as error:
                outcome, reason = "error", error.detail
            span.set({Attr.DECISION: outcome})
        self.answered.emit(Reviewed(outcome, was_remembered))
        return outcome, reason

    async def close(self) -> None:
        tasks = [asked.reply for asked in self._replies.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        await self.models.llm.close()

    def forget(self, run: tuple[str, str]) -> None:
        """Drop the replies about an erased run, whose reasons may quote it."""
        for key in [key for key, asked in self._replies.items() if asked.run == run]:
            del self._replies[key]

    def _remember(self, key: bytes, asked: _Asked) -> None:
        self._replies[key] = asked
        if len(self._replies) > _REMEMBERED_REPLIES:
            self._replies.popitem(last=False)

    async def _request(self, key: bytes, data: str, question: Question) -> tuple[Outcome, str]:
        messages = [{"role": "system", "content": INSTRUCTIONS}, {"role": "user", "content": data}]
        prompt = Prompt(messages, json_schema=_SCHEMA, max_tokens=_MAX_REPLY_TOKENS, temperature=0)
        timeout_s, started = self.settings.timeout_s, asyncio.get_running_loop().time()
        failure: tuple[Outcome, str]
        try:
            async with self._switches.guard(scopes.GLOBAL):
                completion = await self.models.complete(prompt, NAME, question.run, timeout_s)
            if reply := _reply_in(completion.text):
                return "allow" if reply.allow else "hold", reply.reason.replace("\0", "")[:_MAX_REASON_CHARS]
            return "unreadable", "The reviewer's reply could not be read."
        except OverLimit as error:
            failure = "budget", error.detail
        except GenieError as error:
            is_late = asyncio.get_running_loop().time() - started >= timeout_s * 0.99
            failure = "timeout" if is_late else "error", error.detail
        # The model said nothing, so it may be asked again.
        self._replies.pop(key, None)
        return failure


@dataclass(frozen=True)
class ReviewerIntent:
    """Puts the core's questions to the reviewer, under the policy in force."""

    reviewer: Reviewer
    scanner: Scanner
    configured_tools: Container[str]
    timeout_s: float

    async def answer(self, question: Question) -> Answer | None:
        action = question.action
        if action.doubt is not None and (action.targets or not self.reviewer.settings.commands):
            return None
        data = await in_slices(lambda: self._data(question))
        if isinstance(data, Answer):
            return data
        outcome, reason = await self.reviewer.ask(data, question)
        told = "did not find that the user wanted" if outcome == "hold" else f"gave no answer ({outcome}) about"
        return Answer(outcome == "allow", NAME, f"The reviewer {told} this call of {action.tool}.", note=reason)

    def _data(self, question: Question) -> str | Answer:
        """Return the reviewer's message, or the answer for a question that only a person may decide."""
        with time_limit(self.timeout_s):
            for sign in question.mentioned:
                target = shown(sign.value) if sign.value else ""
                reason = f"The user did not name the target {target}, and untrusted text at {sign.source} has it."
                return Answer(False, None, reason, sign)
            run = question.run
            told = briefing(question, self.configured_tools)
            redacted = self.scanner.scan(told, run.placeholder_salt or run.id, run.facts.vault, exact=False).value
        # Each text is a JSON string, so that none can break out and pose as our instructions.
        data = json.dumps(redacted, ensure_ascii=False)
        if len(data) > _MAX_PROMPT_CHARS:
            return Answer(
                False, None, f"The call is too long for the reviewer, whose limit is {_MAX_PROMPT_CHARS:,} characters."
            )
        return data


def _reply_in(text: str) -> Reply | None:
    """The reply must be one JSON object and nothing else, since prose around it could quote a planted one."""
    if text.lstrip().startswith("<think>") and text.count("</think>") == 1:
        text = text.rpartition("</think>")[2]
    bare = text.strip().removeprefix("```json").removeprefix("```").removesuffix("```")
    try:
        reply = msgspec.json.decode(bare, type=Reply)
        return None if repeats_a_key(bare, msgspec.json.decode(bare)) else reply
    except msgspec.DecodeError:
        return None
