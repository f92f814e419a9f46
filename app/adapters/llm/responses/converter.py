"""Converts the Responses API to and from the neutral conversation."""

import time
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, cast

from msgspec.structs import replace

from genie_mesh.app.adapters.llm.content import Body, descriptions_of, said_in, tools_for_sizing
from genie_mesh.app.adapters.llm.converter import Converter, Forwarding, Unreleased
from genie_mesh.app.adapters.llm.openai import end_user_of, openai_api, user_of
from genie_mesh.app.adapters.llm.parts import Parts
from genie_mesh.app.adapters.llm.responses import request as requests
from genie_mesh.app.adapters.llm.responses.event_writer import ResponseEvents
from genie_mesh.app.adapters.llm.responses.reply import (
    Place,
    ResponseAssembler,
    find_parts,
    is_cut_call,
    text_field,
    texts_in,
)
from genie_mesh.core.ids import new_id
from genie_mesh.core.llm.assembler import Slot
from genie_mesh.core.llm.provider import Reply
from genie_mesh.core.llm.types import Prompt
from genie_mesh.core.llm.usage import response_usage
from genie_mesh.governance.model.conversation import Conversation, Turn

_OWN_ITEM = "msg_genie_"
"""Begins the id of a message that the proxy wrote. The provider would look the id up, so it is never sent there."""
_ECHOED = (
    "instructions",
    "tools",
    "tool_choice",
    "text",
    "metadata",
    "prompt",
    "user",
    "safety_identifier",
    "prompt_cache_key",
)
_OF_A_DELTA = ("type", "sequence_number", "item_id", "output_index", "content_index", "summary_index")
_HEAD = ("id", "created_at", "model", "usage")
_NO_USAGE = {
    "input_tokens": 0,
    "input_tokens_details": {"cached_tokens": 0, "cache_write_tokens": 0},
    "output_tokens": 0,
    "output_tokens_details": {"reasoning_tokens": 0},
    "total_tokens": 0,
}


class ResponsesConverter(Converter):
    api = openai_api("responses")

    def __init__(self, body: Body) -> None:
        self._body = body
        self._request = request = requests.parse_request(body)
        self._placed = requests.turns_in(request)
        self._assembler = ResponseAssembler()
        self._events = ResponseEvents()
        turns, descriptions = [placed.turn for placed in self._placed], descriptions_of(requests.offered_tools(body))
        self.conversation = Conversation(
            turns, end_user_of(body), descriptions, request.previous_response_id, body.get("tools")
        )
        self.streams = bool(request.stream)
        self.user = user_of(body)

    def upstream_request(self, how: Forwarding) -> tuple[Body, Prompt]:
        request = self._request
        body = requests.forwarded(self._body, self._placed, how)
        if isinstance(body.get("input"), list):
            body["input"] = [known for item in body["input"] if (known := _as_provider_knows(item))]
        if how.stand_in is not None:
            body |= how.stand_in | {"input": how.stand_in["input"] + _items(body)}
        most = request.max_output_tokens
        if most is None and how.output_limit is not None:
            most = body["max_output_tokens"] = how.output_limit
        system = [{"role": "system", "content": body["instructions"]}] if request.instructions else []
        return body, Prompt(system + _items(body), tools_for_sizing(body), request.model, max_tokens=most)

    def new_assembler(self) -> ResponseAssembler:
        self._assembler = ResponseAssembler()
        return self._assembler

    def finish(self, body: Body) -> Reply:
        if body.get("status") == "incomplete":
            if (items := self._assembler.items) and is_cut_call(items[-1]):
                self._assembler.drop_last_item()
            if body["output"] and body["output"] is not items and is_cut_call(body["output"][-1]):
                body["output"].pop()
        finish_reason = (body.get("incomplete_details") or {}).get("reason") or body.get("status")
        return Reply("", [], body.get("model"), finish_reason, response_usage(body))

    def find_parts(self, body: Body, parts: Parts) -> None:
        stream = self._assembler
        stream.tie_copies(parts)
        outputs = [stream.items, *(each.get("output") or [] for each in stream.responses)]
        for output in outputs if stream.events else [body["output"]]:
            parts.next_copy()
            find_parts(output, parts)

    def echoes(self, event: Body) -> Iterator[Slot]:
        response = event["response"] if isinstance(event.get("response"), dict) else event
        return ((response, name) for name in _ECHOED if name in self._body and "output" in response)

    def explanation(self, text: str, streamed: Mapping[Hashable, str], refused: Body | None) -> Body:
        begun = self._assembler.begun(self._events.begun)
        content = [{"type": "output_text", "text": text, "annotations": []}]
        message = {"id": _OWN_ITEM + new_id(), "type": "message", "role": "assistant", "status": "completed"}
        output = [
            *(_as_streamed(index, item, streamed) for index, item in enumerate(begun)),
            message | {"content": content},
        ]
        own = self._head()
        # Once the stream has begun, the id is fixed. Otherwise a new one leaves the held reply its own.
        head = _head_of(refused or {}) | ({} if self._events.begun else {"id": own["id"]})
        return own | head | {"status": "completed", "error": None, "incomplete_details": None, "output": output}

    def continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        """A client takes the items from the last event or from their own, and their ids can differ."""
        streamed = self._assembler.items
        calls = [[item.get("call_id") for item in output] for output in (streamed, body["output"])]
        differs = streamed and calls[0] != calls[1] and "genie" not in body
        return [*self._continuations(body), *(self._continuations({"output": streamed}) if differs else ())]

    def _continuations(self, body: Body) -> Sequence[Sequence[Turn]]:
        last = self._placed[-1]
        before = (
            self._request.items[last.place :] if last.turn.role == "assistant" and isinstance(last.place, int) else []
        )
        turns = [placed.turn for placed in requests.turns_of(before + body["output"])] or [Turn("assistant", "", "")]
        turns[0] = replace(turns[0], extends=bool(before))
        if self._request.store is False or not body["output"]:
            return [turns]
        return [turns, [*turns[:-1], replace(turns[-1], identity=requests.reference_to(body["output"][-1].get("id")))]]

    def stored_id(self, body: Body) -> str | None:
        return None if self._request.store is False else body.get("id")

    def stand_in(self, forwarded: Body, explanation: Body) -> Any:
        """The next request goes on from the reply before this one, and repeats what was said since."""
        said = {"role": "assistant", "content": said_in(explanation["output"][-1]["content"])}
        return {"previous_response_id": forwarded.get("previous_response_id"), "input": [*_items(forwarded), said]}

    def encoded(self, event: Body) -> bytes:
        place, opening = self._assembler.place_of(event), b""
        if place is not None and place not in self._events.sent and (added := self._assembler.missing_part(place)):
            opening = self._events.relayed(added, None)
        return opening + self._events.relayed(event, place)

    def text_event(self, key: Hashable, text: str) -> bytes:
        place = cast(Place, key)
        last = self._assembler.last_deltas[place]
        where = {name: value for name, value in last.items() if name in _OF_A_DELTA}
        return self._events.relayed(where | {"delta": text} | ({"logprobs": []} if "logprobs" in last else {}), place)

    def own_events(self, body: Body, unreleased: Unreleased) -> Iterator[bytes]:
        return self._events.finish(body, unreleased)

    def error_event(self, error: Body) -> bytes:
        """The SDKs raise an event that has `error`. The other fields are those that the API documents."""
        details = error["error"] if isinstance(error.get("error"), dict) else {}
        fields = {name: details.get(name) for name in ("code", "message", "param")}
        event = self._events.event("error", error=details, **fields)
        # Codex reads only the second event, and asks the model again unless its code blames the request.
        code = _failure_code(error["status"]) if "status" in error else fields["code"] or "server_error"
        response = self._head() | _head_of(self._assembler.head) | {"status": "failed", "output": [], "usage": None}
        response["error"] = {"code": code, "message": fields["message"]}
        return event + self._events.event("response.failed", response=response)

    def _head(self) -> Body:
        """Return the fields of a response that the proxy writes itself."""
        own = {"id": f"resp_{new_id()}", "object": "response", "created_at": int(time.time()), "usage": _NO_USAGE}
        own |= {"model": self._request.model or "", "parallel_tool_calls": True, "tool_choice": "auto", "tools": []}
        return own


def _head_of(response: Body) -> Body:
    """Return the fields of a response that may be passed on although it was refused or has failed."""
    return {name: response[name] for name in _HEAD if name in response}


def _failure_code(status: object) -> str:
    """A failed response has a code from a fixed list, so it cannot have the rule."""
    return "rate_limit_exceeded" if status == 429 else "invalid_prompt" if status in (400, 403, 413) else "server_error"


def _items(body: Body) -> list[Body]:
    given = body.get("input") or []
    return [{"role": "user", "content": given}] if isinstance(given, str) else given


def _as_provider_knows(item: Body) -> Body | None:
    if not str(item.get("id")).startswith(_OWN_ITEM):
        return item
    return {"role": "assistant", "content": said_in(item["content"])} if item.get("content") else None


def _as_streamed(index: int, item: Body, streamed: Mapping[Hashable, str]) -> Body:
    lists: dict[str, list[Body]] = {name: [] for name in ("summary", "content") if item.get(name)}
    for place, part in texts_in(index, item):
        if place in streamed:
            annotations: Body = {"annotations": []} if part["type"] == "output_text" else {}
            lists[place.list_name].append({"type": part["type"], text_field(part): streamed[place]} | annotations)
    return item | lists
