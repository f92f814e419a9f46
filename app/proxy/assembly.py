"""Puts a streamed reply together, and says which of its text can be passed on already."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from genie_mesh.app.proxy.wire import HEAD_FIELDS, TEXT_FIELDS
from genie_mesh.governance.content.scanner import Scanner

_CONTEXT_CHARS = 2000
_MAX_HELD_CHARS = 8000


@dataclass(slots=True)
class _Text:
    pieces: list[str] = field(default_factory=list)
    held: str = ""
    context: str = ""
    """The end of what was released, since a phrase or a link may begin there."""


class Assembly:
    """`would_pass` says whether the gate would allow a text. Once it would not, nothing more is released early."""

    def __init__(self, scanner: Scanner, run_id: str, would_pass: Callable[[str], bool]) -> None:
        self.head: dict[str, Any] = {}
        self.usage: Any = None
        self._scanner = scanner
        self._run_id = run_id
        self._would_pass = would_pass
        self._flowing = True
        self._texts: dict[tuple[int, str], _Text] = {}
        self._calls: dict[int, dict[Any, dict[str, Any]]] = {}
        self._finish: dict[int, str | None] = {}

    @property
    def finished(self) -> bool:
        return bool(self._finish) and all(self._finish.values())

    def add(self, chunk: Any) -> Iterator[tuple[int, dict[str, str]]]:
        """Yields each choice's index with a delta to send now. What is not understood is withheld."""
        if not isinstance(chunk, dict) or chunk.get("object") not in (None, "", "chat.completion.chunk"):
            return
        self.head |= {name: chunk[name] for name in HEAD_FIELDS if chunk.get(name) is not None}
        self.usage = chunk.get("usage") or self.usage
        for choice in chunk.get("choices") or ():
            index, delta = int(choice.get("index") or 0), choice.get("delta") or {}
            self._finish[index] = choice.get("finish_reason") or self._finish.get(index)
            for part in delta.get("tool_calls") or ():
                self._add_call(self._calls.setdefault(index, {}), part)
            for name in TEXT_FIELDS:
                if isinstance(piece := delta.get(name), str) and (released := self._add_text(index, name, piece)):
                    yield index, {name: released}

    def completion(self) -> dict[str, Any]:
        """The reply as it would have come unstreamed."""
        choices = []
        for index, finish_reason in sorted(self._finish.items()):
            message: dict[str, Any] = {"role": "assistant", "content": None}
            message |= {name: "".join(text.pieces) for (at, name), text in self._texts.items() if at == index}
            if calls := self._calls.get(index):
                message["tool_calls"] = list(calls.values())
            choices.append({"index": index, "message": message, "finish_reason": finish_reason})
        return self.head | {"object": "chat.completion", "choices": choices, "usage": self.usage}

    def rest(self, index: int, name: str) -> str:
        """What is still held back of a text, redacted."""
        text = self._texts.get((index, name))
        return self._redacted(text.held) if text else ""

    def _add_text(self, index: int, name: str, piece: str) -> str:
        text = self._texts.setdefault((index, name), _Text())
        text.pieces.append(piece)
        text.held += piece
        # A text without a break would be searched again and again, so a long one waits for the end.
        if not self._flowing or len(text.held) > _MAX_HELD_CHARS or not (cut := self._scanner.settled(text.held)):
            return ""
        ready = text.held[:cut]
        self._flowing = self._would_pass(text.context + ready)
        if not self._flowing:
            return ""
        text.held, text.context = text.held[cut:], (text.context + ready)[-_CONTEXT_CHARS:]
        return self._redacted(ready)

    def _redacted(self, text: str) -> str:
        return str(self._scanner.scan(text, self._run_id).value)

    @staticmethod
    def _add_call(calls: dict[Any, dict[str, Any]], part: dict[str, Any]) -> None:
        # Some servers number no call, and send each one whole under its id.
        call = calls.setdefault(part.get("index", part.get("id") or next(reversed(calls), 0)), {})
        for name, value in part.items():
            if name in ("function", "custom") and value:
                joined = call.setdefault(name, {})
                for key, piece in value.items():
                    if piece and not (key == "name" and joined.get(key) == piece):
                        joined[key] = joined.get(key, "") + piece
            elif name != "index" and value is not None:
                call.setdefault(name, value)
