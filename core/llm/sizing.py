"""How many tokens a prompt takes, without the model's tokenizer."""

import string

import msgspec

from genie_mesh.core.llm.types import Prompt

_PROSE = (string.ascii_letters + " ").encode()
_CHAT_TEMPLATE_TOKENS = 64
_TOOL_TEMPLATE_TOKENS = 256


def encoded(prompt: Prompt) -> bytes:
    """Everything that the model will read. Each message's JSON framing stands in for its role tokens."""
    return msgspec.json.encode([prompt.messages, prompt.tools, prompt.json_schema])


def most_tokens(prompt: Prompt) -> int:
    """A token covers at least one byte."""
    return len(encoded(prompt)) + _template_tokens(prompt)


def likely_tokens(prompt: Prompt) -> int:
    """A cautious guess: three letters to a token, and a token for each digit, mark or other byte."""
    text = encoded(prompt)
    dense = len(text.translate(None, _PROSE))
    return dense + (len(text) - dense) // 3 + _template_tokens(prompt)


def _template_tokens(prompt: Prompt) -> int:
    return _CHAT_TEMPLATE_TOKENS + (_TOOL_TEMPLATE_TOKENS if prompt.tools else 0)
