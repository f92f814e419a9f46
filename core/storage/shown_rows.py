"""Converts a stored row to the structure that the API returns."""

from collections.abc import Mapping
from typing import Any, TypeVar

import msgspec

from genie_mesh.core.clock import moment

T = TypeVar("T", bound=msgspec.Struct)


def shown(row: Mapping[Any, Any], struct: type[T], **more: Any) -> T:
    """Convert a row to a `struct`. Columns named `..._at` or `timestamp` hold seconds, and become times."""
    values = {
        str(name): moment(value) if isinstance(value, float) and name.endswith(("_at", "timestamp")) else value
        for name, value in row.items()
    }
    if "team" in values:
        values["team"] = values["team"] or None
    return msgspec.convert(values | more, struct)
