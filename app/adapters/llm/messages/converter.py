"""Converts Anthropic's messages to and from the neutral conversation."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import cast

import msgspec

from genie_mesh.app.adapters.llm.content import MAX_TOOL_CHARS, Body, descriptions_of, tools_for_sizing, tools_of
from genie_mesh.app.adapters.llm.converter import Api, Converter, Forwarding, Unreleased, named_event, server_event
from genie_mesh.app.adapters.llm.messages import request as requests
from genie_mesh.app.adapters.llm.messages.event_writer import HEAD_FIELDS, MessageEvents, text_events
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.app.api.problems import Problem
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.message_assembler import TEXT_BLOCKS, MessageAssembler
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.types import Prompt
from genie_mesh.core.llm.usage import message_usage
from genie_mesh.governance.model.conversation import Conversation, Turn

_CUT = ("max_tokens", "model_context_window_exceeded")
_ERROR_TYPES = {
    401: "authentication_error",
    403: "permission_error",
    404: "not_found_error",
    413: "request_too_large",
    429: "rate_limit_error",
    504: "timeout_error",
}


def anthropic_api(path: str) -> Api:
    return Api(path, ("anthropic",), _error, ("anthropic-version", "anthropic-beta"))


def _error(problem: Problem, message: str) -> Body:
    kind = _ERROR_TYPES.get(problem.status, "api_error" if problem.status >= 500 else "invalid_request_error")
    error = {"type": kind, "message": message, "code": problem.rule}
    error |= {"approval_id": problem.approval_id, "trace_id": problem.trace_id}
    return {**msgspec.to_builtins(problem), "type": "error", "error": error}


class MessagesConverter(Converter):
    api = anthropic_api("messages")

    def __init__(self, body: Body) -> None:
        self._body = body
        self._request = request = requests.parse_request(body)
        self._placed = requests.turns_in(request)
        self._assembler = MessageAssembler()
        self._events = MessageEvents()
        self.user = request.metadata.user_id if request.metadata else None
        end_user = (f"user {self.user}",) if self.user else ()
        turns = [placed.turn for placed in self._placed]
        self.conversation = Conversation(turns, end_user, descriptions_of(tools_of(body)), tools=body.get("tools"))
        self.streams = bool(request.stream)

    def upstream_request(self, how: Forwarding) -> tuple[Body, Prompt]:
        body, most = requests.forwarded(self._body, self._placed, how), self._request.max_tokens
        if most is None and how.output_limit is not None:
            most = body["max_tokens"] = how.output_limit
        system = [{"role": "system", "content": body["system"]}] if body.get("system") else []
        return body, Prompt(system + body["messages"], tools_for_sizing(body), self._request.model, max_tokens=most)

    def new_assembler(self) -> MessageAssembler:
        self._assembler = MessageAssembler()
        return self._assembler

    def finish(self, body: Body) -> Reply:
        stop_reason = body.get("stop_reason")
        # Only a stream can have an input that is not JSON.
        last = self._assembler.blocks[-1] if self._assembler.blocks and stop_reason in _CUT else {}
        if last.get("type") == "tool_use" and not (last.get("input") and isinstance(last["input"], dict)):
            self._assembler.drop_last_block()
        return Reply("", [], body.get("model"), stop_reason, message_usage(body))

    def find_parts(self, body: Body, parts: Parts) -> None:
        hosted = requests.hosted_results(body["content"])
        for index, block in enumerate(body["content"]):
            kind = block["type"]
            if kind == "tool_use":
                use = msgspec.convert(block, requests.ToolUse)
                parts.call(use.name, use.arguments(), partial(block.__setitem__, "input"), block, "input")
            elif kind in TEXT_BLOCKS:
                parts.sources(block, "citations")
                parts.text(block, kind, signed=kind == "thinking")
            elif index in hosted:
                if field := requests.unknown_call(block, body["content"]):
                    parts.call_in(block, str(block.get("name") or kind)[:MAX_TOOL_CHARS], field)
                parts.hosted(hosted[index], block)

    def explanation(self, text: str, streamed: Mapping[Hashable, str], refused: Body | None) -> Body:
        begun = self._assembler.blocks[: self._events.begun]
        content = [_as_streamed(block, streamed.get(index, "")) for index, block in enumerate(begun)]
        own = {
            "id": f"msg_{new_id()}",
            "model": self._request.model or "",
            "usage": {"input_tokens": 0, "output_tokens": 0},
        }
        head = own | {name: value for name, value in (refused or {}).items() if name in HEAD_FIELDS}
        end = {"content": [*content, {"type": "text", "text": text}], "stop_reason": "end_turn", "stop_sequence": None}
        return head | {"type": "message", "role": "assistant"} | end

    def continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        return [[requests.assistant_turn(body["content"])]]

    def encoded(self, event: Body) -> bytes:
        self._events.note(event)
        return named_event(event)

    def text_event(self, key: Hashable, text: str) -> bytes:
        return b"".join(text_events(self._assembler.blocks[cast(int, key)], cast(int, key), text))

    def own_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        return self._events.finish(body, unreleased)

    def error_event(self, error: Body) -> bytes:
        return server_event(error, "error")


def _as_streamed(block: Body, text: str) -> Body:
    if block["type"] == "thinking" and text != block["thinking"]:
        return {"type": "thinking", "thinking": text, "signature": requests.WITHHELD_SIGNATURE}
    return {"type": "text", "text": text} if block["type"] == "text" else block
