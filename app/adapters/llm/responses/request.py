"""The parts of a Responses request that the proxy reads. All else passes through as it came."""

from collections.abc import Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from genie_mesh.app.adapters.llm.content import (
    Body,
    Redact,
    own_and_quoted,
    quoted_turn,
    result_of,
    said_in,
    tools_of,
    validated,
    without_ciphertext,
)
from genie_mesh.app.adapters.llm.converter import Forwarding
from genie_mesh.app.adapters.llm.opaque_fields import with_the_rest_redacted
from genie_mesh.app.adapters.llm.responses.items import Item, call_arguments, hosted_result, items_in, redacted_call
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Count, Name
from genie_mesh.governance.model.conversation import Call, Turn
from genie_mesh.governance.model.inserted import is_inserted

_SETTINGS = ("additional_tools", "compaction_trigger", "configuration_update")
"""Items that carry no words of anyone."""
_TOOL_LISTS = ("additional_tools", "tool_search_output")
_AGENT_MESSAGE = "agent_message"
"""What another agent has written to this one. Codex adds these to the history itself."""
_BLANK_IMAGE = (
    "data:image/png;base64,iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAAAAAA6fptVAAAACklEQVR4nGP4DwABAQEAsTj2FAAAAABJRU5ErkJggg=="
)
"""One white pixel."""


class ResponsesRequest(Struct):
    input: str | list[Body] | None = None
    instructions: str | None = None
    prompt: Body | None = None
    model: Name | None = None
    stream: bool | None = None
    store: bool | None = None
    max_output_tokens: Count | None = None
    previous_response_id: str | None = None

    @property
    def items(self) -> list[Body]:
        return [{"role": "user", "content": self.input}] if isinstance(self.input, str) else self.input or []


class Placed(NamedTuple):
    turn: Turn
    place: int | str
    """The index of its first item, or the name of the request's field that holds it."""


def parse_request(body: Body) -> ResponsesRequest:
    request = validated(body, ResponsesRequest)
    if body.get("background"):
        raise InvalidInput("A `background` response could not be checked before you get it. Use `stream`.")
    if body.get("conversation"):
        raise InvalidInput("The history of a `conversation` cannot be checked. Use `previous_response_id`.")
    if not (request.items or request.prompt or request.previous_response_id):
        raise InvalidInput("input: the request needs it.")
    return request


def offered_tools(body: Body) -> list[Body]:
    """Tools also come in items of the input, as all of Codex's do, and a namespace holds several."""
    items = body["input"] if isinstance(body.get("input"), list) else []
    holders = [body, *(item for item in items if isinstance(item, dict) and item.get("type") in _TOOL_LISTS)]
    tools = [tool for holder in holders for tool in tools_of(holder)]
    return [each for tool in tools for each in (tools_of(tool) if tool.get("type") == "namespace" else [tool])]


def turns_in(request: ResponsesRequest) -> list[Placed]:
    instructions, variables = request.instructions, (request.prompt or {}).get("variables")
    placed = [Placed(Turn("system", instructions, ["system", instructions]), "instructions")] if instructions else []
    placed += [Placed(Turn("user", variables, ["user", request.prompt]), "prompt")] if variables else []
    # A request may bring nothing new, and a conversation is recognised by at least one turn.
    return placed + turns_of(request.items) or [Placed(Turn("assistant", "", ""), "")]


def turns_of(given: Sequence[Body]) -> list[Placed]:
    """All that the model did between two items of the client is one turn."""
    placed = []
    numbered = [(index, item) for index, item in enumerate(items_in(given)) if item.kind not in _SETTINGS]
    for is_models, group in groupby(numbered, lambda pair: _is_models(pair[1])):
        pairs = [*group]
        if is_models:
            turn = _assistant_turn([(item, given[index]) for index, item in pairs])
            placed.append(Placed(turn, pairs[0][0]))
        else:
            placed += [Placed(turn, index) for index, item in pairs for turn in _clients_turns(item, given[index])]
    return placed


def reference_to(item_id: str | None) -> Any:
    """Return the identity of a reply that the client sends back as references to its stored items."""
    return {"ends with": item_id}


def forwarded(body: Body, placed: Sequence[Placed], how: Forwarding) -> Body:
    """Return the request with its history redacted, and with a notice in place of each refused turn."""
    body, redact = body.copy(), how.redact
    notices = {placed[index].place: notice for index, notice in how.withheld.items()}
    if body.get("instructions"):
        body["instructions"] = notices.get("instructions") or redact(body["instructions"])
    if variables := (body.get("prompt") or {}).get("variables"):
        redacted = dict.fromkeys(variables, notices["prompt"]) if "prompt" in notices else redact(variables)
        body["prompt"] = body["prompt"] | {"variables": redacted}
    if isinstance(body.get("input"), str):
        body["input"] = notices.get(0) or redact(body["input"])
    elif body.get("input"):
        of_items = {place: notice for place, notice in notices.items() if isinstance(place, int)}
        body["input"] = how.rewritten(body["input"], of_items, _forwarded)
    return body


def _is_models(item: Item) -> bool:
    return item.role == "assistant" if item.kind == "message" else not (item.is_result or item.kind == _AGENT_MESSAGE)


def _assistant_turn(items: Sequence[tuple[Item, Body]]) -> Turn:
    """Clients send our replies back in shapes of their own, so only what they cannot change is its identity."""
    calls = tuple(
        Call(item.tool, partial(call_arguments, given), item.call_id or item.id or "")
        for item, given in items
        if item.is_call
    )
    # A reference stands for an item that we cannot see, so it counts as hosted unless the reply is a known one.
    hosted = tuple(hosted_result(item, given) for item, given in items if item.is_hosted)
    text, last = "".join(said_in(item.content) for item, _ in items if item.kind == "message"), items[-1][0]
    identity = [[call.id, call.tool] for call in calls] or "".join(text.split())
    if last.kind == "item_reference":
        identity = reference_to(last.id)
    return Turn("assistant", text, identity, calls=calls, hosted=hosted)


def _clients_turns(item: Item, given: Body) -> list[Turn]:
    own, quoted = own_and_quoted(item.content) if item.kind == "message" and item.role == "user" else (None, [])
    if not quoted:
        return [_clients_turn(item, given)]
    return [_clients_turn(replace(item, content=own), given), quoted_turn(quoted)]


def _clients_turn(item: Item, given: Body) -> Turn:
    if item.is_result:
        output, call_id = given.get(_output_field(given)), item.call_id or given.get("approval_request_id") or item.id
        decode = result_of if isinstance(output, (str, list)) else None
        return Turn("tool", output, [call_id, output], call_id=str(call_id), decode=decode)
    if item.kind == _AGENT_MESSAGE:
        # The checks cannot read ciphertext, but it is the parent's argument, and so leads to the parent's run.
        return Turn("tool", item.content, [item.kind, item.content], decode=without_ciphertext)
    is_plain = isinstance(item.content, list) and [part.get("type") for part in item.content] == ["input_text"]
    content = said_in(item.content) if is_plain else item.content
    if item.role == "user" and is_inserted(content):
        return Turn("tool", content, [item.role, content])
    return Turn("user" if item.role == "user" else "system", content, [item.role, content])


def _output_field(result: Body) -> str:
    return next((name for name in ("output", "result", "tools", "reason") if name in result), "output")


def _forwarded(given: Body, notice: str | None, redact: Redact) -> Body:
    """The provider checks that reasoning and its own ciphertext come back unchanged."""
    (item,) = items_in([given])
    if item.kind in ("reasoning", *_SETTINGS):
        return given
    if item.is_result:
        field = _output_field(given)
        given = with_the_rest_redacted(given, redact, field, "name")
        return (
            given | {field: _as_output(item, notice) if notice else redact(given[field])} if field in given else given
        )
    if item.kind in ("message", _AGENT_MESSAGE):
        given = with_the_rest_redacted(given, redact, "content")
    if item.kind == _AGENT_MESSAGE:
        return given | {"content": [{"type": "input_text", "text": notice}] if notice else redact(item.content)}
    if item.kind == "message":
        return given | {"content": notice if notice and item.role != "assistant" else redact(item.content)}
    return redacted_call(given, redact) if item.is_call else with_the_rest_redacted(given, redact)


def _as_output(result: Item, notice: str) -> Any:
    """The provider rejects a text where the result's type calls for something else."""
    shapes = {
        "shell_call_output": [{"stdout": "", "stderr": notice, "outcome": {"type": "exit", "exit_code": 1}}],
        "computer_call_output": {"type": "computer_screenshot", "image_url": _BLANK_IMAGE},
        "tool_search_output": [],
    }
    return shapes.get(result.kind, notice)
