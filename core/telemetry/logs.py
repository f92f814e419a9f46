"""Writes logs as one JSON object per line, with the trace id. They are masked like everything that is stored."""

import logging
import sys
from collections.abc import Callable

import msgspec

from genie_mesh.core.clock import moment
from genie_mesh.core.errors import GenieError
from genie_mesh.core.escaping import escaped_json
from genie_mesh.core.telemetry.tracing import current_trace


class JsonFormatter(logging.Formatter):
    def __init__(self, mask: Callable[[str], str]) -> None:
        super().__init__()
        self._mask = mask

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": moment(record.created),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": self._safe(record.getMessage()),
        }
        if trace := current_trace():
            line |= {"trace_id": trace.trace_id, "span_id": trace.span_id}
        if record.exc_info:
            line["exception"] = self._safe(self.formatException(record.exc_info))
        return escaped_json(msgspec.json.encode(line)).decode()

    def _safe(self, text: str) -> str:
        try:
            return self._mask(text.encode(errors="replace").decode())
        except GenieError:
            return "[too large to mask]"


def log_as_json(level: str, mask: Callable[[str], str]) -> None:
    """Send our logs at `level`, and libraries' warnings, to standard error."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(mask))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("genie_mesh").setLevel(level.upper())
