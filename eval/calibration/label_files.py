"""Files of labelled answers, as CSV or JSON Lines, however a spreadsheet saved them."""

import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import msgspec

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.json_lines import MAX_BYTES, json_lines
from genie_mesh.core.files.table import column_name, inert, is_missing, read_table, unguarded
from genie_mesh.core.files.text import read_csv_text
from genie_mesh.core.json_value import as_prose

_COLUMNS = ("label", "judge_score", "input", "output")
_STRING_OR_NAN = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|NaN')
_NUMBER = re.compile(r"\+?(\d+(?:[.,]\d*)?|[.,]\d+)([eE][+-]?\d+)?\s*(%?)")


class Labelled(msgspec.Struct):
    label: str
    judge_score: float | None = None
    input: str = ""
    output: str | None = None
    """The output is judged again if there is no `judge_score`. A row with neither is a judge error."""


def read_labels(path: Path) -> list[Labelled]:
    text = read_csv_text(path, max_bytes=MAX_BYTES)
    rows = json_lines(_nan_as_null(text), path) if text.lstrip()[:1] in ("{", "[") else _csv_rows(text, path)
    labelled = [_labelled(row, f"{path}, line {line}") for line, row in rows]
    if not labelled:
        raise InvalidInput(f"{path} holds no rows.")
    return labelled


def write_csv(rows: Iterable[Labelled], out: TextIO) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe, which `read_labels` takes off again."""
    writer = csv.writer(out)
    writer.writerow(_COLUMNS)
    for row in rows:
        cells = msgspec.structs.astuple(row)
        writer.writerow(map(inert, cells))


def _nan_as_null(text: str) -> str:
    """Python writes a missing number as a bare `NaN`, which is not JSON."""
    return _STRING_OR_NAN.sub(lambda found: "null" if found[0] == "NaN" else found[0], text) if "NaN" in text else text


def _csv_rows(text: str, path: Path) -> Iterator[tuple[int, dict[str, str]]]:
    table = read_table(text, str(path), lambda row: len(row) > 1 and "label" in map(column_name, row))
    if table is None:
        raise InvalidInput(f"{path}: expected a header with `label`, and `output` or `judge_score`.")
    header = [*map(column_name, table.header)]
    if repeated := [name for name in _COLUMNS if header.count(name) > 1]:
        raise InvalidInput(f"{path}, line {table.header_line}: there are two columns named `{repeated[0]}`.")
    for line, row in table.rows:
        yield line, dict(zip(header, map(unguarded, row), strict=True))


def _labelled(row: Any, where: str) -> Labelled:
    if not isinstance(row, dict):
        raise InvalidInput(f"{where}: expected an object.")
    row = {column_name(key): value for key, value in row.items()}
    label = str(row.get("label")).strip().lower()
    if label not in ("good", "bad"):
        raise InvalidInput(f"{where}: label: expected `good` or `bad`, got {str(row.get('label'))[:40]!r}.")
    if "judge_score" not in row and row.get("output") is None:
        raise InvalidInput(f"{where}: expected `output` or `judge_score`.")
    output = row.get("output")
    absent = output is None or (output == "" and "judge_score" in row)
    question = as_prose(row.get("input") or "")
    return Labelled(label, _score(row.get("judge_score"), where), question, None if absent else as_prose(output))


def _score(given: Any, where: str) -> float | None:
    if is_missing(given):
        return None
    text = str(given).strip()
    if match := _NUMBER.fullmatch(text):
        # A score is at most 1, so a comma can only be a decimal one.
        score = float(match[1].replace(",", ".") + (match[2] or "")) / (100 if match[3] else 1)
        if score <= 1:
            return score
    raise InvalidInput(f"{where}: judge_score: expected a number from 0 to 1, got {text[:40]!r}.")
