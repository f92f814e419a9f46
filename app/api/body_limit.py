"""Limits the size of a request's body. A route says in its `opt` what it takes beyond `limits.max_body_bytes`."""

from collections.abc import Mapping
from typing import Any

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.json_value import canonical
from genie_mesh.governance.checks.content import media
from genie_mesh.governance.checks.limits import LimitSettings
from genie_mesh.governance.model.payload import Payload, with_payloads

WITH_MEDIA = {"media": True}
"""The body may also hold `limits.max_media_bytes` of images, audio and files."""
SENT_TWICE = {"copies": 2}
"""The protocol repeats all content in a second form."""
WITH_HISTORY = {"limit": "max_history_bytes"}
"""The body is a whole conversation. Each of its steps is still bound by `limits.max_body_bytes`."""
OTLP = {"limit": "max_otlp_bytes"}

# Some JSON encoders escape the slash and the plus sign.
_MAYBE_MEDIA = media.BASE64 + b"\\"
_BASE64_GROWTH = 1.5


class BodyLimit:
    def __init__(self, limits: LimitSettings, opt: Mapping[str, Any]) -> None:
        self._limits = limits
        copies = opt.get("copies", 1)
        own = opt.get("limit", "max_body_bytes")
        self._name = own if getattr(limits, own) > limits.max_body_bytes else "max_body_bytes"
        self._text = copies * getattr(limits, self._name)
        self._media = copies * limits.max_media_bytes if opt.get("media") else 0
        self._size = self._surely_text = 0
        self._uncounted: list[bytes] = []

    def count(self, chunk: bytes) -> None:
        """Raise as soon as what has arrived is too much, so that a large text is never parsed."""
        self._size += len(chunk)
        self._uncounted.append(chunk)
        if self._size <= self._text:
            return
        while self._uncounted:
            chunk = self._uncounted.pop()
            self._surely_text += len(chunk.translate(None, _MAYBE_MEDIA) if self._media else chunk)
        if self._surely_text > self._text:
            raise self._too_much_text()
        if self._size > self._text + self._media * _BASE64_GROWTH:
            raise self._too_much_media()

    def check_parsed(self, value: Any, size: int) -> None:
        """Raise if the parsed body has too much text or media. Only parsing shows which base64 is media."""
        if size <= self._text:
            return
        payloads = [*media.payloads_in(value)]
        if not payloads or len(canonical(with_payloads(value, (Payload(p.place, "") for p in payloads)))) > self._text:
            raise self._too_much_text()
        if sum(each.size for each in payloads) > self._media:
            raise self._too_much_media()

    def _too_much_text(self) -> TooLarge:
        detail = f"The body is over limits.{self._name}, which is {getattr(self._limits, self._name)}."
        hint = " Only base64 of an image, audio or a file, in a field for media, does not count." if self._media else ""
        return TooLarge(detail + hint, rule="limits.size")

    def _too_much_media(self) -> TooLarge:
        detail = f"The body's media is over limits.max_media_bytes, which is {self._limits.max_media_bytes}."
        return TooLarge(detail, rule="limits.size")
