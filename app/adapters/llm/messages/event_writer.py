"""Writes a message that has no events of its own as the stream of events that Anthropic's clients expect."""

from collections.abc import Iterator, Sequence

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Unreleased, server_event
from genie_mesh.core.json_value import as_text
from genie_mesh.core.llm.message_assembler import TEXT_BLOCKS

HEAD_FIELDS = ("id", "type", "role", "model", "usage")
_STOP_FIELDS = ("stop_reason", "stop_sequence", "stop_details", "container")


class MessageEvents:
    """Each block is begun only once the block before it has been stopped."""

    def __init__(self) -> None:
        self.begun = 0
        """How many blocks have been begun. The last of them is still open."""
        self._has_started = False

    def note(self, event: Body) -> None:
        """Follow the provider's own events, so that `finish` can go on from them."""
        self._has_started = True
        if event.get("type") == "content_block_start":
            self.begun = event["index"] + 1

    def finish(self, message: Body, unreleased: Unreleased) -> Iterator[bytes]:
        blocks = message["content"]
        yield from self._start(message)
        for index in range(max(self.begun - 1, 0), len(blocks)):
            if index == self.begun:
                yield from self._next(blocks)
            if (kind := blocks[index]["type"]) in TEXT_BLOCKS:
                yield from text_events(blocks[index], index, unreleased(index, blocks[index].get(kind)))
        if blocks:
            yield from _stop(blocks[-1], len(blocks) - 1)
        stop = {"stop_sequence": None} | {name: message[name] for name in _STOP_FIELDS if name in message}
        others = {
            name: value for name, value in message.items() if name not in (*HEAD_FIELDS, *_STOP_FIELDS, "content")
        }
        yield _event("message_delta", **others | {"delta": stop, "usage": message.get("usage") or {"output_tokens": 0}})
        yield _event("message_stop")

    def _start(self, message: Body) -> Iterator[bytes]:
        if not self._has_started:
            self._has_started = True
            head = {name: message[name] for name in HEAD_FIELDS if name in message}
            yield _event("message_start", message=head | {"content": [], "stop_reason": None, "stop_sequence": None})

    def _next(self, blocks: Sequence[Body]) -> Iterator[bytes]:
        index, self.begun = self.begun, self.begun + 1
        if index:
            yield from _stop(blocks[index - 1], index - 1)
        block = blocks[index]
        if block["type"] in TEXT_BLOCKS:
            block = {name: value for name, value in block.items() if name != "citations"} | {block["type"]: ""}
            block |= {"signature": ""} if "signature" in block else {}
        yield _event(
            "content_block_start", index=index, content_block=block | ({"input": {}} if "input" in block else {})
        )


def text_events(block: Body, index: int, text: str | None) -> Iterator[bytes]:
    if text:
        yield _delta(index, f"{block['type']}_delta", **{block["type"]: text})


def _stop(block: Body, index: int) -> Iterator[bytes]:
    for citation in block.get("citations") or () if block["type"] == "text" else ():
        yield _delta(index, "citations_delta", citation=citation)
    if block["type"] == "thinking" and block.get("signature"):
        yield _delta(index, "signature_delta", signature=block["signature"])
    if "input" in block:
        yield _delta(index, "input_json_delta", partial_json=as_text(block["input"]))
    yield _event("content_block_stop", index=index)


def _delta(index: int, kind: str, **fields: object) -> bytes:
    return _event("content_block_delta", index=index, delta={"type": kind} | fields)


def _event(name: str, /, **fields: object) -> bytes:
    return server_event({"type": name} | fields, name)
