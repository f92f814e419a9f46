"""With `capture: full`, keeps every step, encrypted, so that another policy can be tried on it."""

from collections.abc import Iterator
from typing import Any

import msgspec
from sqlalchemy import Column, Connection, Double, Integer, LargeBinary, String, Table, select

from genie_mesh.core.clock import Clock
from genie_mesh.core.json_value import as_text
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.storage.team_tables import team_column
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.conversation import Conversation, Turn
from genie_mesh.governance.model.run import Adapter
from genie_mesh.governance.model.step import Decision, Outcome, StepKind

_MAX_HISTORY_BYTES = 1024 * 1024


captured_steps = Table(
    "captured_steps",
    metadata,
    Column("run_id", String, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("at", Double, nullable=False, index=True),
    Column("sealed", LargeBinary, nullable=False),
    team_column(primary_key=True),
    info={"sealed_with": "run_id"},
)


class CapturedCall(msgspec.Struct):
    tool: str
    args: Any


class CapturedChat(msgspec.Struct):
    """What a request to a model holds beyond its steps: the system prompt, the history and the tools."""

    system: str
    messages: list[dict[str, Any]]
    """OpenAI chat messages up to the last user turn. Empty if they are too long, or if the provider has the history."""
    tools: Any
    """As the client defined them."""
    later_calls: list[CapturedCall]
    """The calls that the history already had after that turn. They are no steps of the run."""


class CapturedStep(msgspec.Struct):
    """A step as it was sent, before redaction, with what the policy made of it."""

    run_id: str
    number: int
    adapter: Adapter = msgspec.field(name="door")
    """Where the run began. Stored runs have it under the name `door`."""
    owner: str
    workflow: str | None
    kind: StepKind
    agent: str
    caller: Caller
    content: Any
    to: tuple[str, ...]
    tool: str | None
    decision: Outcome
    rule: str | None
    went_ahead: bool
    """True also for a held step that was approved."""
    client: str | None = None
    isolated: bool = False
    untrusted: bool = False
    unread: bool = False
    replies_to: str | None = None
    description: str = ""
    at: float = 0.0
    placeholder_salt: str = ""
    hosted: bool = False
    by_agent: bool = False
    cwd: str | None = None
    folder: str | None = None
    chat: CapturedChat | None = None
    """For an `input` through the model proxy. Datasets need it to ask the same again."""


def capture(decision: Decision, journal: Journal, keys: Keys, clock: Clock) -> None:
    step, run, verdict = decision.step, decision.run, decision.by_policy
    captured = CapturedStep(
        run_id=run.id,
        number=decision.step.number,
        adapter=run.adapter,
        owner=run.owner,
        workflow=run.workflow,
        kind=step.kind,
        agent=step.agent,
        caller=step.caller,
        content=step.content,
        to=step.to,
        tool=step.tool,
        decision=verdict.action if verdict else "allow",
        rule=verdict.rule if verdict else None,
        client=step.client,
        isolated=step.isolated,
        untrusted=step.untrusted,
        hosted=step.hosted,
        by_agent=step.by_agent,
        cwd=step.cwd,
        folder=run.folder,
        unread=step.unread,
        replies_to=step.replies_to,
        description=step.description,
        at=step.at,
        placeholder_salt=run.placeholder_salt,
        went_ahead=decision.verdict is None,
        chat=_chat_of(step.conversation) if step.conversation else None,
    )
    sealed = keys.seal(msgspec.json.encode(captured), run.id)
    journal.put(captured_steps, {"run_id": run.id, "number": decision.step.number, "at": clock(), "sealed": sealed})


def read_captured(connection: Connection, keys: Keys, since: float) -> Iterator[CapturedStep]:
    """All steps of the runs that were active since then, run by run."""
    recent = select(captured_steps.c.run_id).where(captured_steps.c.at >= since)
    query = select(captured_steps).where(captured_steps.c.run_id.in_(recent)).order_by(*captured_steps.primary_key)
    for row in connection.execution_options(yield_per=100).execute(query):
        yield msgspec.json.decode(keys.unseal(row.sealed, row.run_id), type=CapturedStep)


def _chat_of(conversation: Conversation) -> CapturedChat:
    turns = conversation.turns
    end = max(at for at, turn in enumerate(turns, 1) if turn.role == "user")
    system = "\n\n".join(_words(turn.content) for turn in turns if turn.role == "system")
    messages: list[dict[str, Any]] = [{"role": "system", "content": system}] if system else []
    for turn in turns[:end]:
        if turn.role != "system":
            _append(messages, turn)
    if conversation.previous or len(msgspec.json.encode(messages)) > _MAX_HISTORY_BYTES:
        messages = []
    later = [CapturedCall(call.tool, call.read_args() or {}) for turn in turns[end:] for call in turn.calls]
    return CapturedChat(system, messages, conversation.tools, later)


def _append(messages: list[dict[str, Any]], turn: Turn) -> None:
    if turn.role == "tool":
        messages.append({"role": "tool", "tool_call_id": turn.call_id or "", "content": as_text(turn.result())})
        return
    # Some APIs have a turn for each part of a reply, but its calls must be in one message.
    if not (turn.role == "assistant" and messages and messages[-1]["role"] == "assistant"):
        messages.append({"role": turn.role, "content": ""})
    message = messages[-1]
    message["content"] += _words(turn.content)
    for call in turn.calls:
        function = {"name": call.tool, "arguments": as_text(call.read_args() or {})}
        message.setdefault("tool_calls", []).append({"id": call.id, "type": "function", "function": function})


def _words(content: Any) -> str:
    """Images and files are left out."""
    if isinstance(content, list):
        return "\n".join(filter(None, map(_words, content)))
    if isinstance(content, dict):
        return _words(content.get("text") or content.get("content"))
    return content if isinstance(content, str) else ""
