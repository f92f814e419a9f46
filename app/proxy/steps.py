"""A conversation's messages, and a model's reply, as steps of the gate."""

from collections.abc import Iterator
from typing import Any

import msgspec

from genie_mesh.app.proxy.wire import TEXT_FIELDS, ChatMessage, ToolCall
from genie_mesh.core.errors import Denied
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.types import LlmUnavailable
from genie_mesh.governance.caller import Caller
from genie_mesh.governance.gate.checkpoint import Checkpoint
from genie_mesh.governance.gate.run import RunState
from genie_mesh.governance.gate.step import Step, StepKind

_UNKNOWN_TOOL = "unknown"


class Steps:
    def __init__(self, checkpoint: Checkpoint, run: RunState, caller: Caller, agent: str) -> None:
        self.passed = 0
        """How many messages of the history are through."""
        self.cleared = 0
        """How many steps of the reply are through."""
        self._checkpoint = checkpoint
        self._run = run
        self._caller = caller
        self._agent = agent

    async def pass_history(self, messages: list[ChatMessage], known: int) -> None:
        """Decide what is new. System prompts are no steps and ground nothing: retrieved text is often put there."""
        tools: dict[str | None, str] = {}
        for number, message in enumerate(messages):
            tools |= {call.id: call.name for call in message.tool_calls or ()}
            if number >= known:
                await self._pass_message(message, tools.get(message.tool_call_id, _UNKNOWN_TOOL))
            self.passed = max(known, number + 1)

    async def _pass_message(self, message: ChatMessage, tool: str) -> None:
        if message.role == "user":
            await self._clear("input", message.content)
        elif message.role == "tool":
            await self._clear("tool_result", _result(message.content), tool)
        for call in message.tool_calls or ():
            # A call from before we saw the conversation has happened; the run only learns of it.
            self._checkpoint.recall(self._step("tool_call", call.arguments() or {}, call.name), self._run)

    def redacted(self, messages: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Old turns too: the client sends them as it has them."""
        return [self._redact(message) for message in messages]

    def _redact(self, message: dict[str, Any]) -> dict[str, Any]:
        message = message | {name: self._scan(message[name]) for name in TEXT_FIELDS if message.get(name)}
        if calls := message.get("tool_calls"):
            kinds = ("function", "custom")
            message["tool_calls"] = [
                call | {kind: self._scan(call[kind]) for kind in kinds if kind in call} for call in calls
            ]
        return message

    def would_pass(self, text: str) -> bool:
        return self._checkpoint.would_allow(self._step("output", text), self._run)

    async def pass_reply(self, completion: dict[str, Any], cleared: int, took_s: float) -> None:
        """Decide each text and call of a reply, but for the first `cleared`, and redact it in place."""
        for self.cleared, (holder, name, call) in enumerate(list(_parts(completion))):
            arguments = call.arguments() if call else None
            if call and arguments is None:
                raise Denied(
                    f"The model's call of {call.name} has no JSON object as arguments.", rule="proxy.arguments"
                )
            if self.cleared < cleared:
                continue
            if call is None:
                holder[name] = await self._clear("output", holder[name], took_s=took_s)
            elif (allowed := await self._clear("tool_call", arguments, call.name, took_s)) != arguments:
                holder[name] = as_text(allowed) if call.function else allowed["input"]

    async def _clear(self, kind: StepKind, content: Any, tool: str | None = None, took_s: float = 0.0) -> Any:
        step = self._step(kind, content, tool)
        step.took_s = took_s
        return (await self._checkpoint.decide(step, self._run)).require_allowed()

    def _step(self, kind: StepKind, content: Any, tool: str | None = None) -> Step:
        return Step(kind=kind, agent=self._agent, caller=self._caller, content=content, tool=tool)

    def _scan(self, value: Any) -> Any:
        return self._checkpoint.policy.scanner.scan(value, self._run.id).value


def _result(content: str | list[dict[str, Any]] | None) -> Any:
    """The value that the tool returned, as `/v1/gate` would have been given it."""
    if isinstance(content, list):
        parts = [part.get("text") if part.get("type") == "text" else part for part in content]
        return _result(parts[0]) if len(parts) == 1 and isinstance(parts[0], str) else parts
    try:
        return msgspec.json.decode(content or "null")
    except (msgspec.DecodeError, RecursionError):
        return content


def _parts(completion: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str, ToolCall | None]]:
    """Each text and each call, with the object and the key that hold it."""
    try:
        for choice in completion["choices"]:
            message = choice["message"]
            yield from ((message, name, None) for name in TEXT_FIELDS if message.get(name))
            for given in message.get("tool_calls") or ():
                call = msgspec.convert(given, ToolCall)
                yield (given["function"], "arguments", call) if call.function else (given["custom"], "input", call)
    except (LookupError, TypeError, AttributeError, msgspec.ValidationError):
        raise LlmUnavailable(
            "The provider sent a reply that does not follow the chat API.", rule="llm.malformed"
        ) from None
