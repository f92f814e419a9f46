"""How many tokens a prompt takes, without the model's tokenizer."""

import string
from typing import Any, NamedTuple

import msgspec

from genie_mesh.core.llm.types import Prompt

# Providers scale an image down, so its tokens do not grow with its bytes.
_IMAGE_LIKELY, _IMAGE_MOST = 1600, 6000
# Characters of base64 to a token: the likely number, and the fewest.
_RECORDING, _DOCUMENT = (600, 150), (120, 30)

_SHAPES: dict[str, tuple[tuple[str, ...], tuple[int, int] | None]] = {
    # Chat
    "image_url": (("image_url", "url"), None),
    "input_audio": (("input_audio", "data"), _RECORDING),
    "audio_url": (("audio_url", "url"), _RECORDING),
    "video_url": (("video_url", "url"), _RECORDING),
    "file": (("file", "file_data"), _DOCUMENT),
    # Responses
    "input_image": (("image_url",), None),
    "computer_screenshot": (("image_url",), None),
    "image_generation_call": (("result",), None),
    "input_file": (("file_data",), _DOCUMENT),
    # Messages
    "image": (("source", "data"), None),
    "document": (("source", "data"), _DOCUMENT),
}
"""By the type of a part: the path to its data, and its characters to a token unless it is an image."""


_PROSE = (string.ascii_letters + " ").encode()
_CHAT_TEMPLATE_TOKENS = 64
_TOOL_TEMPLATE_TOKENS = 256


class _Media(NamedTuple):
    data: str
    """Its base64 or its address, as the request has it."""
    likely_tokens: int
    most_tokens: int


def encoded(prompt: Prompt) -> bytes:
    """Everything that the model will read. Each message's JSON framing stands in for its role tokens."""
    if prompt.encoding is not None:
        return prompt.encoding()
    return msgspec.json.encode([prompt.messages, prompt.tools, prompt.json_schema])


def encoded_once(prompt: Prompt) -> Prompt:
    """Let the budget, each provider's window and the span share one encoding, which is made only if one needs it."""
    content = b""

    def encoding() -> bytes:
        nonlocal content
        content = content or encoded(prompt)
        return content

    return msgspec.structs.replace(prompt, encoding=encoding)


def most_tokens(prompt: Prompt) -> int:
    """A token of text covers at least one byte. Each image, recording or file has an estimate in place of its bytes."""
    media = sum(each.most_tokens - len(each.data) for each in _media_in(prompt.messages))
    return len(encoded(prompt)) + media + _template_tokens(prompt) + (prompt.stored.tokens if prompt.stored else 0)


def likely_tokens(prompt: Prompt) -> int:
    media = sum(each.likely_tokens - _likely_in(each.data.encode()) for each in _media_in(prompt.messages))
    return _likely_in(encoded(prompt)) + media + _template_tokens(prompt)


def _likely_in(text: bytes) -> int:
    """A cautious guess: three letters to a token, and a token for each digit, mark or other byte."""
    dense = len(text.translate(None, _PROSE))
    return dense + (len(text) - dense) // 3


def _template_tokens(prompt: Prompt) -> int:
    return _CHAT_TEMPLATE_TOKENS + (_TOOL_TEMPLATE_TOKENS if prompt.tools else 0)


def _media_in(messages: list[dict[str, Any]]) -> list[_Media]:
    """Find the images, audio and files, whose tokens do not follow from the length of their base64.

    Only content is searched. A tool call's arguments are text to the model, whatever they look like.
    """
    found: list[_Media] = []
    pending: list[Any] = [*messages]
    while pending:
        part = pending.pop()
        if isinstance(part, list):
            pending += part
        elif isinstance(part, dict):
            if (media := _as_media(part)) is not None:
                found.append(media)
            else:
                pending += [part.get("content"), part.get("output"), part.get("source")]
    return found


def _as_media(part: dict[str, Any]) -> _Media | None:
    kind, source = part.get("type"), part.get("source")
    if not isinstance(kind, str) or kind not in _SHAPES or "role" in part:
        return None
    if isinstance(source, dict) and source.get("type") in ("text", "content"):
        return None
    path, density = _SHAPES[kind]
    data: Any = part
    for name in path:
        data = data.get(name) if isinstance(data, dict) else data
    data = data if isinstance(data, str) else ""
    if density is None:
        return _Media(data, _IMAGE_LIKELY, _IMAGE_MOST)
    if data.startswith("data:text/"):
        return None
    # One that is given by address or id has no size to go by, and counts as an image does.
    return _Media(data, max(_IMAGE_LIKELY, len(data) // density[0]), max(_IMAGE_MOST, len(data) // density[1]))
