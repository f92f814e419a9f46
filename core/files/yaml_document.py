"""Parses YAML or JSON into plain JSON values within bounds, and remembers where each was written."""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml
from msgspec import Struct

from genie_mesh.core.errors import InvalidInput

_JSON_TOKEN = re.compile(r'"(?:[^"\\]++|\\.)*+"|[\[\]{}\n]|[^\s\[\]{},:"]+')
_SURROGATE = re.compile(r"[\ud800-\udfff]")

_COMMA = re.compile(r" *, *")
_ENTRY_END = re.compile(r"(?:\s|#.*)*+[,}]")

MAX_DEPTH = 64
MAX_VALUES = 100_000

KeyPath = tuple[str | int, ...]

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_STRING_TAG = "tag:yaml.org,2002:str"
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_HINTS = {
    "\t": "Indent with spaces, not tabs",
    "\xa0": "Replace the no-break space with a plain one",
    "\\ud": "Outside strict JSON, write the character itself in place of its surrogate pair",
    "```": "Remove the Markdown fence",
}
_INTEGER = re.compile(r"[-+]?[0-9]{1,100}(_[0-9]{3}){0,30}")
_FLOAT = re.compile(r"[-+]?([0-9]+(_[0-9]{3})*(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_NOT_FINITE = re.compile(r"[-+]?\.(inf|nan)", re.IGNORECASE)


class Node(Struct):
    """A value as it was written."""

    line: int
    value: "dict[str, Node] | list[Node] | str | float | None"
    spelling: str | None = None
    """The text of an unquoted scalar, such as `1.10`."""
    size: int = 1
    """How many values it holds, with aliases expanded."""
    depth: int = 0

    def plain(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.plain() for key, node in self.value.items()}
        if isinstance(self.value, list):
            return [node.plain() for node in self.value]
        return self.value

    def child(self, key: str | int) -> "Node | None":
        if isinstance(self.value, dict) and isinstance(key, str):
            return self.value.get(key)
        if isinstance(self.value, list) and isinstance(key, int) and key < len(self.value):
            return self.value[key]
        return None


def parse_yaml(text: str, source: str) -> Node:
    """Parse the one document in `text`. Keys are strings; scalars are read as in YAML 1.2, so `no` is a word."""
    try:
        return _Parser(text, source).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        problem = f"not valid YAML: {error.problem}"
        if error.context and error.context_mark:
            problem += f" ({error.context}, from line {error.context_mark.line + 1})"
        nearby = "".join(text.split("\n")[max(line - 2, 0) : line])
        problem += "".join(f". {hint}" for culprit, hint in _HINTS.items() if culprit in nearby)
    except yaml.YAMLError:
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start() if found else 0) + 1
        problem = "not valid YAML: remove the control character"
    raise InvalidInput(f"{source}, line {line}: {problem}.")


class _Parser:
    """Works on parser events, so that limits apply before anything is expanded and no tag runs code."""

    def __init__(self, text: str, source: str) -> None:
        self._events: Iterator[Any] = (
            _json_events(text, source) if _is_json(text) else _with_digits_joined(yaml.parse(text, _LOADER), text)
        )
        self._source = source
        self._anchors: dict[str, Node] = {}
        self._values = 0

    def document(self) -> Node:
        root = Node(1, None)
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                node = self._node(next(self._events), 0)
                if node.value is not None and root.value is not None:
                    raise self._refusal(node.line, "expected one document, got a second. Remove the `---`")
                root = root if node.value is None else node
        return root

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            node = self._anchors.get(event.anchor or "")
            if node is None:
                raise self._refusal(line, f"no anchor &{event.anchor} ends before this. If it is text, quote it")
            self._count(line, node.size, depth + node.depth)
            return Node(line, node.value, node.spelling, node.size, node.depth)
        if event.tag not in (None, _STRING_TAG):
            raise self._refusal(line, f"the tag {event.tag} is not supported. If it is text, quote it")
        before = self._values
        self._count(line, 1, depth)
        if isinstance(event, yaml.ScalarEvent):
            quoted = event.style or event.tag
            node = Node(line, event.value) if quoted else Node(line, _scalar(event.value), event.value)
        elif isinstance(event, yaml.SequenceStartEvent):
            items = list(self._children(depth))
            node = Node(line, items, depth=1 + max((item.depth for item in items), default=0))
        else:
            pairs = self._mapping(depth)
            node = Node(line, pairs, depth=1 + max((item.depth for item in pairs.values()), default=0))
        node.size = self._values - before
        if event.anchor:
            self._anchors[event.anchor] = node
        return node

    def _children(self, depth: int) -> Iterator[Node]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield self._node(event, depth + 1)

    def _mapping(self, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        children = self._children(depth)
        for key, node in zip(children, children, strict=True):
            name = key.value if key.spelling is None else key.spelling
            if not isinstance(name, str):
                raise self._refusal(key.line, "a key must be text, not a list or a mapping")
            if name in own:
                raise self._refusal(key.line, f"duplicate key {name!r}, first set on line {own[name].line}")
            own[name] = Node(key.line, node.value, node.spelling, node.size, node.depth)
        merged: dict[str, Node] = {}
        if merge := own.pop("<<", None):
            for base in reversed(merge.value if isinstance(merge.value, list) else [merge]):
                if not isinstance(base.value, dict):
                    raise self._refusal(merge.line, "`<<` takes a mapping or a list of mappings")
                merged |= base.value
        return merged | own

    def _count(self, line: int, values: int, depth: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._refusal(line, f"more than {MAX_VALUES:,} values, counting what aliases repeat")
        if depth > MAX_DEPTH:
            raise self._refusal(line, f"nested deeper than {MAX_DEPTH} levels")

    def _refusal(self, line: int, problem: str) -> InvalidInput:
        return InvalidInput(f"{self._source}, line {line}: {problem}.")


def _scalar(text: str) -> str | float | None:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if _NOT_FINITE.fullmatch(text):
        return float(text.replace(".", ""))
    return text


def _is_json(text: str) -> bool:
    try:
        json.loads(text, parse_int=str)
    except (ValueError, RecursionError):
        return False
    return True


def _json_events(text: str, source: str) -> Iterator[Any]:
    """Present JSON as YAML events, since a YAML parser refuses or alters some valid JSON, such as surrogate pairs."""
    yield yaml.DocumentStartEvent()
    line = 0
    for match in _JSON_TOKEN.finditer(text):
        token = match[0]
        mark: Any = yaml.Mark(source, match.start(), line, 0, None, 0)
        if token == "\n":
            line += 1
        elif token == "{":
            yield yaml.MappingStartEvent(None, None, True, mark)
        elif token == "[":
            yield yaml.SequenceStartEvent(None, None, True, mark)
        elif token in ("}", "]"):
            yield yaml.CollectionEndEvent()
        elif token[0] != '"':
            yield yaml.ScalarEvent(None, None, (True, False), token, mark)
        elif _SURROGATE.search(value := json.loads(token)):
            raise InvalidInput(f"{source}, line {line + 1}: a `\\u` escape is half of a surrogate pair. Complete it.")
        else:
            yield yaml.ScalarEvent(None, None, (False, True), value, mark, style='"')


def _with_digits_joined(events: Iterator[Any], text: str) -> Iterator[Any]:
    """Keep `{value: 6,00,000}` whole. YAML alone reads it as the value 6, followed by the keys `00` and `000`."""
    in_braces = [False]
    number = None
    for event in events:
        plain = isinstance(event, yaml.ScalarEvent) and not event.style
        if number and plain and _continues(number, event, text):
            number.value += text[number.end_mark.index : event.start_mark.index] + event.value
            number.end_mark = event.end_mark
            # YAML gives the supposed key an empty value.
            next(events)
            continue
        if number:
            yield number
        number = event if plain and in_braces[-1] and event.value[-1:].isdigit() else None
        if isinstance(event, yaml.CollectionStartEvent):
            in_braces.append(isinstance(event, yaml.MappingStartEvent) and bool(event.flow_style))
        elif isinstance(event, yaml.CollectionEndEvent):
            in_braces.pop()
        if number is None:
            yield event


def _continues(number: Any, event: Any, text: str) -> bool:
    return bool(
        event.value[:1].isdigit()
        and _COMMA.fullmatch(text, number.end_mark.index, event.start_mark.index)
        and _ENTRY_END.match(text, event.end_mark.index)
    )
