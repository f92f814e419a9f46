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
    """For a number in JSON text, this is the offset of a quotation mark in the same JSON."""


@dataclass
class Layout:
    """The tables that were found in one text."""

    cells: list[Cell] = field(default_factory=list)
    """The cells whose names say what they are."""
    headers: list[Span] = field(default_factory=list)
    """The header lines. Their words describe their own columns, and not whatever number comes next."""
    spans: list[Span] = field(default_factory=list)
    """The parts that would be read differently if they were cut. The list is complete only for an arriving text."""
    open_lines: list[Span] = field(default_factory=list)
    """The last lines of an arriving text, if they may yet become a header or show that the next line is not one."""
