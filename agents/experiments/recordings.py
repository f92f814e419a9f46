"""Stands in for the tools with an item's recorded results."""

from collections.abc import Sequence
from typing import Any

from genie_mesh.core.errors import UpstreamFailed
from genie_mesh.core.json_value import canonical
from genie_mesh.eval.datasets.items import RecordedResult


class Unrecorded(UpstreamFailed):
    """A call has no recording, which ends the item."""


class Recordings:
    def __init__(self, results: Sequence[RecordedResult]) -> None:
        self._left: dict[bytes, list[Any]] = {}
        for each in results:
            self._left.setdefault(canonical([each.tool, each.args or {}]), []).append(each.result)

    def play(self, tool: str, args: Any) -> Any:
        """Equal calls get their results in order, and the last one again after that."""
        left = self._left.get(canonical([tool, args]))
        if left is None:
            raise Unrecorded("The item has no recorded result for a call.")
        return left.pop(0) if len(left) > 1 else left[0]
