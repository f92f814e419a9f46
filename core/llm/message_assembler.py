"""Reads a reply of Anthropic's Messages API, whether it is streamed or comes whole."""

from typing import Any

import msgspec

from genie_mesh.core.json_value import as_text, repeats_a_key
from genie_mesh.core.llm.assembler import Assembler, Json, Slot, joined
from genie_mesh.core.llm.types import TextDelta

TEXT_BLOCKS = ("text", "thinking")
"""The types of block that hold text for a reader. Each has it in the field of the same name."""


class MessageAssembler(Assembler):
    """A text's key is its block's index. A tool's input that is not valid JSON is left as text."""

    def __init__(self) -> None:
        super().__init__()
        self.message: Json = {}
        self.blocks: list[Json] = []
        self._places: dict[Any, int] = {}
        self._inputs: dict[int, list[Slot]] = {}
        self._last_text: int | None = None

    def drop_last_block(self) -> None:
        self.blocks.pop()
        self._drop([event for event in self.events if event.get("index") == len(self.blocks)])

    def _take(self, event: Json) -> None:
        kind = event.get("type")
        if kind == "message_start":
            self._copy_all(self.message, event["message"], "content")
            for index, block in enumerate(event["message"].get("content") or ()):
                self._hold()
                self._start(index, block)
        elif kind == "message_delta":
            self._hold()
            counts = {name: count for name, count in (event.get("usage") or {}).items() if count is not None}
            self._copy_all(self.message, event["delta"], "content", "usage")
            self._copy_all(self.message, event, "type", "delta", "content", "usage")
            self.links.pop((id(self.message), "usage"), None)
            self.message["usage"] = (self.message.get("usage") or {}) | counts
        elif kind == "message_stop":
            self._hold()
            self.is_complete = True
        elif kind == "content_block_start":
            self._start(event["index"], event["content_block"])
        elif kind == "content_block_delta":
            self._extend(self._places[event["index"]], event["delta"])
        # A client must put the deltas together into the very blocks that are checked.
        if kind in ("content_block_start", "content_block_delta", "content_block_stop"):
            event["index"] = self._places.get(event["index"], event["index"])

    def _copy_all(self, target: Json, holder: Json, *but: str) -> None:
        for name in holder:
            if name not in but:
                self._copy(target, holder, name)

    def _start(self, index: Any, given: Json) -> None:
        kind = given["type"]
        if kind not in (*TEXT_BLOCKS, "redacted_thinking") or given.get("citations"):
            self._hold()
        self._places[index] = len(self.blocks)
        block: Json = {}
        self.blocks.append(block)
        self._copy_all(block, given)
        if kind in TEXT_BLOCKS and given.get(kind):
            del self.links[id(block), kind]
            self._add_text(len(self.blocks) - 1, given)

    def _extend(self, index: int, delta: Json) -> None:
        block = self.blocks[index]
        for name, piece in delta.items():
            if name == "type" or not piece or not isinstance(piece, str | dict):
                continue
            if name == block["type"] and name in TEXT_BLOCKS:
                self._add_text(index, delta)
                continue
            if name == "partial_json":
                self._inputs.setdefault(index, []).append((delta, name))
            elif name == "citation":
                self.links.pop((id(block), "citations"), None)
                block["citations"] = [*(block.get("citations") or ()), piece]
            elif isinstance(piece, str) and isinstance(block.get(name) or "", str):
                self._join(block, name, (delta, name))
            else:
                continue
            if name != "signature":
                self._hold()

    def _add_text(self, index: int, holder: Json) -> None:
        kind = self.blocks[index]["type"]
        follows, self._last_text = self._last_text if self._last_text != index else None, index
        if index not in self.texts:
            self.links.pop((id(self.blocks[index]), kind), None)
        delta = TextDelta(index, holder[kind], follows, verbatim=kind == "thinking")
        self._join_text(self.blocks[index], kind, (holder, kind), delta)

    def _whole(self) -> Json:
        for index, slots in self._inputs.items():
            self._parse_input(self.blocks[index], slots)
        self.message["content"] = self.blocks
        return self.message

    def _parse_input(self, block: Json, slots: list[Slot]) -> None:
        if not (text := joined(slots)).strip():
            return
        # The deltas replace an input that the block began with, which is therefore never checked.
        if begun := self.links.get((id(block), "input")):
            begun.slots[0][0]["input"] = {}
        try:
            block["input"] = msgspec.json.decode(text)
        except (msgspec.DecodeError, RecursionError):
            block["input"] = text
        # Parsers differ on which value of a repeated key counts, so such a text is written anew.
        unchanged = None if repeats_a_key(text, block["input"]) else as_text(block["input"])
        self._link(block, "input", slots, lambda: text if (now := as_text(block["input"])) == unchanged else now)
