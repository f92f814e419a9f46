"""Parses a result that is YAML or a Python `repr`, strictly.

A tool that builds such text without escaping lets a field's value forge fields of its own. So anything that a
serialiser would not have written makes the parse fail, and the caller then treats the text as one untrusted value.
"""

import ast
import re
import warnings
from collections.abc import Iterator
from typing import Any

import yaml

MAX_CHARS = 512 * 1024
_MAX_DEPTH = 32
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_LIKE_YAML = re.compile(r"(?:---\n)?(?:- |-\n|(?:[\w-]{1,80}|'[\w .-]{1,80}'):\s)")
_LIKE_REPR = re.compile(r"[\[{(]|[A-Z]\w*\(\w+=")
# A repr has no comment and no string prefix. Python takes quadratic time to parse a long f-string.
_PLAIN_STRINGS = re.compile(r"""(?:[^'"#]++|(?<![\w'"])(?:'(?:[^'\\\n]|\\.)*+'|"(?:[^"\\\n]|\\.)*+"))*+""")
_TIME_ZONE = re.compile(r"(?:[\w.()'/=+:-]|, ){1,100}")
_NO_VALUE = frozenset(["", "~", "null", "true", "false"])
_LAYOUT = str.maketrans("", "", " \n,'\"\\")


class Unparsed(ValueError):
    """The text is not YAML or a `repr`, or it shows a sign of forged structure."""


def looks_structured(text: str) -> bool:
    return bool(_LIKE_REPR.match(text) or _LIKE_YAML.match(text))


def parse(text: str) -> Any:
    """Return plain lists, dicts and scalars. Raises `Unparsed`."""
    if len(text) > MAX_CHARS:
        raise Unparsed("too long")
    try:
        return _python(text) if _LIKE_REPR.match(text) else _yaml(text)
    except (yaml.YAMLError, SyntaxError, ValueError, RecursionError, MemoryError, StopIteration) as error:
        raise Unparsed(type(error).__name__) from None


def _yaml(text: str) -> Any:
    events: Iterator[Any] = yaml.parse(text, _LOADER)
    next(events)  # Skip the start of the stream.
    next(events)  # Skip the start of the document.
    scalars: list[str] = []
    value = _yaml_value(next(events), events, scalars, 0)
    if next(events).explicit or not isinstance(next(events), yaml.StreamEndEvent):
        raise Unparsed("the document ends before the text does")
    # A comment can swallow the rest of a line, and would hide its words from the checks.
    if "#" in text and text.count("#") != sum(scalar.count("#") for scalar in scalars):
        raise Unparsed("a comment")
    return value


def _yaml_value(event: Any, events: Iterator[Any], scalars: list[str], depth: int) -> Any:
    if event.anchor is not None or event.tag is not None or depth > _MAX_DEPTH:
        raise Unparsed("an anchor, an alias, a tag, or too much nesting")
    if isinstance(event, yaml.ScalarEvent):
        scalars.append(event.value)
        return None if not event.style and event.value.lower() in _NO_VALUE else _checked(event.value)
    items = []
    while not isinstance(child := next(events), yaml.CollectionEndEvent):
        items.append(_yaml_value(child, events, scalars, depth + 1))
    return _list(items) if isinstance(event, yaml.SequenceStartEvent) else _mapping(items[::2], items[1::2])


def _python(text: str) -> Any:
    if not _PLAIN_STRINGS.fullmatch(text):
        raise Unparsed("more than a repr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tree = ast.parse(text, mode="eval").body
    value = _python_value(tree, 0)
    # Writing the tree out again shows whether the parser skipped anything, such as a comment.
    if ast.unparse(tree).translate(_LAYOUT) != text.translate(_LAYOUT):
        raise Unparsed("more than a repr")
    return value


def _python_value(node: ast.expr | None, depth: int) -> Any:
    def values(nodes: list[Any]) -> list[Any]:
        return [_python_value(each, depth + 1) for each in nodes]

    if depth > _MAX_DEPTH:
        raise Unparsed("too much nesting")
    match node:
        case ast.Constant(value=str() as text):
            return _checked(text)
        case ast.Constant(value=int() | float() | None as value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return _list(values(items))
        case ast.Dict(keys=keys, values=items):
            return _mapping(values(keys), values(items))
        # A dataclass is written `Mail(id=1)`, and a date `datetime.date(2026, 1, 2)`. Nothing is called here.
        case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name()), args=[], keywords=[_, *_] as fields):
            return _mapping([field.arg for field in fields], values([field.value for field in fields]))
        case ast.Call(func=ast.Name(id="set" | "frozenset"), args=[], keywords=[]):
            return []
        case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name()), args=[only], keywords=[]):
            return _python_value(only, depth + 1)
        case ast.Call(func=ast.Attribute(value=ast.Name(id="datetime")), args=parts, keywords=zone) if all(
            map(_is_time_zone, zone)
        ):
            return "-".join(map(str, values(parts)))
    raise Unparsed("not a literal")


def _is_time_zone(keyword: ast.keyword) -> bool:
    """Return true for a date's time zone keyword. It is dropped, so it must have no room for a sentence."""
    return keyword.arg in ("tzinfo", "fold") and _TIME_ZONE.fullmatch(ast.unparse(keyword.value)) is not None


def _checked(text: str) -> str:
    """Return the text, or raise `ValueError` if an escape has put a lone surrogate in it, which cannot be hashed."""
    text.encode()
    return text


def _mapping(keys: list[Any], values: list[Any]) -> dict[str, Any]:
    if not all(isinstance(key, (str, int)) for key in keys):
        raise Unparsed("a key that is not a name")
    mapping = dict(zip(map(str, keys), values, strict=True))
    if len({key.lower() for key in mapping}) < len(keys) or "<<" in mapping:
        raise Unparsed("a duplicate key, or a merge")
    return mapping


def _list(items: list[Any]) -> list[Any]:
    """Return the items, or raise `Unparsed` if the records have different fields, as they do if one is forged."""
    if len({tuple(item) if isinstance(item, dict) else None for item in items}) > 1:
        raise Unparsed("records with different fields")
    return items
