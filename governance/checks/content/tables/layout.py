"""The cells, headers and extent of the tables in one text."""

from dataclasses import dataclass, field
from typing import NamedTuple

from genie_mesh.governance.checks.content.patterns import Span


class Cell(NamedTuple):
    start: int
    end: int
    name: str
    may_be_secret: bool = True
    quote: int | None = None
    """For a number in JSON text, where a quote of the same JSON is."""


@dataclass
class Layout:
    """What was found in one text."""

    cells: list[Cell] = field(default_factory=list)
    """Only those whose name says what they are."""
    headers: list[Span] = field(default_factory=list)
    """Lines whose words describe their own columns, and not whatever number comes next."""
    spans: list[Span] = field(default_factory=list)
    """The parts that would be read otherwise if they were cut. Complete only for a text that is arriving."""
    open_lines: list[Span] = field(default_factory=list)
    """The last lines of an arriving text, if they may yet become a header or show that the next line is not one."""
