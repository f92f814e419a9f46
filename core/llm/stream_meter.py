"""Works out what a stream had used when it was cut, since a provider reports that only at the end."""

from collections.abc import Callable
from typing import Any

import msgspec
from msgspec.structs import replace

from genie_mesh.core.llm.types import Usage
from genie_mesh.core.llm.usage import chat_usage, message_usage, response_usage

_BYTES_PER_TOKEN = 4
_MAX_UNREAD_BYTES = 256 * 1024
_NOT_WRITTEN = frozenset({"type", "role", "id", "signature", "stop_reason", "citation", "extra_content"})
"""The fields of a delta that are not the model's output."""


class StreamMeter:
    """Takes the bytes of a stream in any of the three APIs. It reads them late, because most streams are not cut."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._reply: dict[str, Any] = {}
        self._usage_of: Callable[[dict[str, Any]], Usage] = chat_usage
        self._pieces = 0
        self._written_bytes = 0

    def add(self, received: bytes) -> None:
        self._unread += received
        if len(self._unread) > _MAX_UNREAD_BYTES and b"\n" in received:
            self._read()

    def usage(self) -> Usage:
        """The provider's own counts so far, with the output raised to an estimate of what has arrived."""
        self._read()
        usage, model = self._usage_of(self._reply), self._reply.get("model")
        written = max(usage.output_tokens or 0, self._pieces, self._written_bytes // _BYTES_PER_TOKEN)
        return replace(usage, output_tokens=written, model=model if isinstance(model, str) else None)

    def _read(self) -> None:
        *lines, self._unread = self._unread.split(b"\n")
        for line in lines:
            if line.startswith(b"data:"):
                try:
                    self._count(msgspec.json.decode(line[5:], type=dict[str, Any]))
                except (ValueError, TypeError, AttributeError, RecursionError):
                    continue  # The reader of the reply reports what is malformed.

    def _count(self, event: dict[str, Any]) -> None:
        reply = event
        if event.get("type") == "message_start":
            reply, self._usage_of = event.get("message") or {}, message_usage
        elif "response" in event:
            reply, self._usage_of = event["response"] or {}, response_usage
        self._reply |= {name: reply[name] for name in ("model", "service_tier") if reply.get(name)}
        if counts := reply.get("usage"):
            known = {name: count for name, count in counts.items() if count is not None}
            self._reply["usage"] = self._reply.get("usage", {}) | known
        for holder in event.get("choices") or (event,):
            if size := _written_bytes(holder.get("delta")):
                self._pieces += 1
                self._written_bytes += size


def _written_bytes(delta: Any) -> int:
    if isinstance(delta, dict):
        return sum(_written_bytes(value) for name, value in delta.items() if name not in _NOT_WRITTEN)
    if isinstance(delta, list):
        return sum(map(_written_bytes, delta))
    return len(delta.encode()) if isinstance(delta, str) else 0
