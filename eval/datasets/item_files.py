"""Datasets as JSON Lines or CSV, however a spreadsheet saved them."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import msgspec

from genie_mesh.core.errors import InvalidInput, TooLarge
from genie_mesh.core.escaping import escaped_json
from genie_mesh.core.files.json_lines import MAX_BYTES, json_lines
from genie_mesh.core.files.table import column_name, read_table, unguarded
from genie_mesh.core.files.text import read_csv_text
from genie_mesh.core.json_value import as_text
from genie_mesh.eval.datasets.items import Draft, Item

_COLUMNS = ("input", "contains", "omits", "tool", "tools", "results", "run_id")
_EXPECTATIONS = ("contains", "omits", "tool")
_ALIASES = {"messages": "input", "prompt": "input", "question": "input", "expected_output": "expected"}
_JSON_LIST = re.compile(r'\s*\[\s*(?:[{"]|\]\s*$)')
_WORD = re.compile(r"[^\W\d_]+")


class Imported(msgspec.Struct):
    drafts: list[Draft]
    ignored: list[str]
    """The columns or fields that mean nothing here."""


def read_items(path: Path) -> Imported:
    text = read_csv_text(path, max_bytes=MAX_BYTES)
    rows = json_lines(text, path) if text.lstrip()[:1] in ("{", "[") else _csv_rows(text, path)
    drafts: list[Draft] = []
    ignored: set[str] = set()
    for line, row in rows:
        try:
            drafts.append(_draft(row, ignored))
        except (InvalidInput, TooLarge, msgspec.ValidationError) as error:
            raise InvalidInput(f"{path}, line {line}: {str(error).removesuffix('.')}.") from None
    if not drafts:
        raise InvalidInput(f"{path} holds no rows.")
    return Imported(drafts, sorted(ignored - {"", "id", "dataset"}))


def write_json_lines(items: Iterable[Item], out: TextIO) -> None:
    for item in items:
        out.write(_json(item) + "\n")


def write_csv(items: Iterable[Item], out: TextIO) -> None:
    """No cell is one that a spreadsheet would take for a formula, a number or a date."""
    # Without the byte-order mark, Excel does not read UTF-8.
    out.write("\ufeff")
    writer = csv.writer(out)
    writer.writerow(_COLUMNS)
    for item in items:
        expected = item.expected
        contains, omits, tools, results = (
            _json(each) if each else "" for each in (expected.contains, expected.omits, item.tools, item.results)
        )
        tool, run_id = (
            f"'{name}" if name and not name.isidentifier() else name for name in (expected.tool, item.run_id)
        )
        writer.writerow([_input_cell(item.input), contains, omits, tool, tools, results, run_id])


def _json(value: object) -> str:
    return escaped_json(msgspec.json.encode(value)).decode()


def _input_cell(messages: list[dict[str, Any]]) -> str:
    """A lone sentence is written as it is. Anything else is JSON, which starts with a bracket."""
    text = messages[0].get("content")
    if isinstance(text, str) and messages == [{"role": "user", "content": text}]:
        is_sentence = text[:1].isalpha() and len(_WORD.findall(text)) > 2
        if is_sentence and text.replace("\n", "").isprintable():
            return text
    return _json(messages)


def _name(cell: str) -> str:
    name = column_name(cell).removeprefix("expected.")
    return _ALIASES.get(name, name)


def _csv_rows(text: str, path: Path) -> Iterator[tuple[int, dict[str, Any]]]:
    table = read_table(text, str(path), lambda row: "input" in map(_name, row))
    if table is None:
        raise InvalidInput(f"{path}: expected JSON Lines, or CSV with a column named `input`.")
    header = [*map(_name, table.header)]
    if repeated := [name for name in (*_COLUMNS, "expected") if header.count(name) > 1]:
        raise InvalidInput(f"{path}, line {table.header_line}: there are two columns for `{repeated[0]}`.")
    for line, row in table.rows:
        cells = zip(header, row, strict=True)
        yield line, {name: _value(name, cell, f"{path}, line {line}") for name, cell in cells if cell.strip()}


def _value(name: str, cell: str, where: str) -> Any:
    if name in ("tool", "run_id"):
        return cell[1:] if cell[0] == "'" else cell.strip()
    is_object = name == "expected" and cell.lstrip()[0] == "{"
    if name in (*_COLUMNS, "expected") and (is_object or _JSON_LIST.match(cell)):
        try:
            return msgspec.json.decode(cell)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InvalidInput(f"{where}: `{name}` starts as JSON, but is not valid: {error}.") from None
    return unguarded(cell)


def _draft(row: Any, ignored: set[str]) -> Draft:
    if not isinstance(row, dict):
        raise InvalidInput("expected an object.")
    named = [(_name(key), value) for key, value in row.items() if value is not None and value != ""]
    if len(fields := dict(named)) < len(named):
        raise InvalidInput("two fields have the same meaning.")
    expected = fields.pop("expected", {})
    expected = expected if isinstance(expected, dict) else {"contains": expected}
    for name in _EXPECTATIONS:
        if name in fields:
            if name in expected:
                raise InvalidInput(f"`{name}` is given twice, once as `expected`.")
            expected[name] = fields.pop(name)
        if type(expected.get(name)) in (int, float):
            expected[name] = as_text(expected[name])
    ignored.update(fields.keys() - _COLUMNS)
    draft = msgspec.convert({name: fields[name] for name in _COLUMNS if name in fields} | {"expected": expected}, Draft)
    # The server checks this too, but does not know the line.
    draft.item("", "")
    return draft
