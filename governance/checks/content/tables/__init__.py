"""Finds the name that a table or a field-and-value pair gives to each of its values."""

from genie_mesh.governance.checks.content.tables.headers import Slot, named_slots
from genie_mesh.governance.checks.content.tables.json_text import JSON_SHAPE, read_json
from genie_mesh.governance.checks.content.tables.layout import Cell, Layout
from genie_mesh.governance.checks.content.tables.lines import LINE_SHAPE, read_lines

__all__ = ["JSON_SHAPE", "LINE_SHAPE", "Cell", "Layout", "Slot", "named_slots", "read"]


def read(text: str, *, lines: bool = True, json: bool = True, arriving: bool = False) -> Layout:
    """Return the tables and pairs in a folded text. If it is still `arriving`, a header counts without rows."""
    layout = Layout()
    if lines:
        read_lines(text, layout, arriving)
    if json:
        read_json(text, layout)
    layout.cells.sort(key=lambda cell: cell.start)
    return layout
