"""How many tokens a prompt takes, without the model's tokenizer."""

import string
from functools import cache, partial

import msgspec

from genie_mesh.core.llm.media import media_in
from genie_mesh.core.llm.types import Prompt

_PROSE = (string.ascii_letters + " ").encode()
_CHAT_TEMPLATE_TOKENS = 64
_TOOL_TEMPLATE_TOKENS = 256


def encoded(prompt: Prompt) -> bytes:
    """Everything that the model will read. Each message's JSON framing stands in for its role tokens."""
    if prompt.encoding is not None:
        return prompt.encoding()
    return msgspec.json.encode([prompt.messages, prompt.tools, prompt.json_schema])


def encoded_once(prompt: Prompt) -> Prompt:
    """Let the budget, each provider's window and the span share one encoding, which is made only if one needs it."""
    return msgspec.structs.replace(prompt, encoding=cache(partial(encoded, prompt)))


def most_tokens(prompt: Prompt) -> int:
    """A token of text covers at least one byte. Each image, recording or file has an estimate in place of its bytes."""
    media = sum(each.most_tokens - len(each.data) for each in media_in(prompt.messages))
    return len(encoded(prompt)) + media + _template_tokens(prompt) + (prompt.stored.tokens if prompt.stored else 0)


def likely_tokens(prompt: Prompt) -> int:
    media = sum(each.likely_tokens - _likely_in(each.data.encode()) for each in media_in(prompt.messages))
    return _likely_in(encoded(prompt)) + media + _template_tokens(prompt)


def _likely_in(text: bytes) -> int:
    """A cautious guess: three letters to a token, and a token for each digit, mark or other byte."""
    dense = len(text.translate(None, _PROSE))
    return dense + (len(text) - dense) // 3


def _template_tokens(prompt: Prompt) -> int:
    return _CHAT_TEMPLATE_TOKENS + (_TOOL_TEMPLATE_TOKENS if prompt.tools else 0)
