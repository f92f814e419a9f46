"""Reads and measures JSON that came from outside."""

import codecs
import gc
import re
from collections.abc import Iterator
from itertools import compress
from typing import Any

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.slices import pause

_canonical = msgspec.json.Encoder(order="sorted")
_UNSTORABLE = re.compile(rb"(\\\\|\\u[dD][89abAB]\w\w\\u[dD][c-fC-F]\w\w)|\\u(?:0000|[dD][89a-fA-F][0-9a-fA-F]{2})")
"""Matches the escapes of NUL and of half a surrogate pair. The group captures similar escapes that are valid."""
_MAY_BE_UNSTORABLE = re.compile(rb"\\u(?:0000|[dD])")
_CONTAINERS = frozenset({dict, list})


def canonical(value: Any) -> bytes:
    """Encode a value so that equal values give the same bytes, whatever the order of their keys."""
    return _canonical.encode(value)


def as_json_value(value: Any) -> Any:
    """Convert whatever an agent or a tool returned to plain lists, dicts and scalars."""
    return value if type(value) is str else msgspec.json.decode(msgspec.json.encode(value))


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else msgspec.json.encode(value).decode()


def repeats_a_key(text: str, decoded: Any) -> bool:
    """Return true if decoding JSON has dropped a value. Each member has a colon, so a lost one shows in their count."""
    bare = text.replace("\\\\", "")
    return text.count(":") + bare.count("\\u003a") + bare.count("\\u003A") > msgspec.json.encode(decoded).count(b":")


def as_prose(value: Any) -> str:
    """Return a value as JSON for a reader or a pattern, with the line breaks and quotes in its strings unescaped."""
    return value if isinstance(value, str) else as_text(value).replace("\\n", "\n").replace('\\"', '"')


def strings_in(value: Any) -> Iterator[str]:
    """Yield every string in a value, including the keys."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            yield item
        elif isinstance(item, dict):
            pause()
            pending += item
            pending += item.values()
        elif isinstance(item, list):
            pending += item


def string_values(value: Any) -> Iterator[str]:
    """Yield every string that is not a key, in the order of the document."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, (dict, list)):
        pause()
        for item in value.values() if isinstance(value, dict) else value:
            yield from string_values(item)


def text_of(content: Any) -> str:
    """Return the text of a message, which may be a string, a list of typed parts, or any other JSON value."""
    if isinstance(content, dict):
        content = [value for key, value in content.items() if key != "type"]
    return "\n".join(filter(None, map(text_of, content))) if isinstance(content, list) else as_text(content or "")


def nested_deeper(value: Any, limit: int) -> bool:
    """Return true if the value has more than `limit` levels of lists and objects."""
    level = [value]
    for _ in range(limit + 1):
        pause()
        if not (containers := [*compress(level, map(_CONTAINERS.__contains__, map(type, level)))]):
            return False
        # The collector lists the items of many containers far more quickly than a loop does.
        level = gc.get_referents(*containers)
    return True


def mended(body: bytes) -> bytes:
    """Return JSON with U+FFFD in place of each NUL and each half of a surrogate pair, as text from a PDF can have."""
    if not _MAY_BE_UNSTORABLE.search(body):
        return body
    result = _UNSTORABLE.sub(lambda found: found[1] or b"\\ufffd", body)
    return body if result == body else result


def parse_json(body: bytes, max_depth: int) -> Any:
    """Decode a request body, naming what is wrong with a bad one."""
    too_deep = f"The body nests deeper than limits.max_depth, which is {max_depth}."
    try:
        value = msgspec.json.decode(body.removeprefix(codecs.BOM_UTF8))
    except RecursionError:
        raise InvalidInput(too_deep, rule="limits.depth") from None
    except UnicodeDecodeError:
        raise InvalidInput("The body is not UTF-8, or holds a lone surrogate.") from None
    except msgspec.DecodeError as error:
        hint = " Check it for a lone surrogate." if b"\\ud" in body.lower() else ""
        raise InvalidInput(f"The body is not valid JSON: {error}.{hint}") from None
    if nested_deeper(value, max_depth):
        raise InvalidInput(too_deep, rule="limits.depth")
    if b"\\u0000" in body and any("\0" in text for text in strings_in(value)):
        raise InvalidInput("A string in the body holds a NUL character (\\u0000).")
    return value
