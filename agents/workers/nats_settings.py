"""Reads and checks the NATS variables. It does not import `nats`, which may not be installed."""

import os
from importlib.util import find_spec
from urllib.parse import urlsplit

from genie_mesh.core.errors import InvalidInput


def require_nats(url: str) -> None:
    """Refuse settings that cannot work. No error repeats the URL, which may hold a password."""
    if find_spec("nats") is None:
        raise InvalidInput("GENIE_NATS_URL is set, but the `nats` extra is missing: pip install 'genie-mesh[nats]'")
    if not all(map(_is_server, url.split(","))):
        raise InvalidInput("GENIE_NATS_URL must be nats://host:port or tls://host:port, or several, joined by commas.")
    stream_replicas()


def stream_replicas() -> int:
    """How many nodes of a NATS cluster hold each queue. JetStream allows at most five."""
    text = os.environ.get("GENIE_NATS_REPLICAS", "").strip() or "1"
    if text not in ("1", "2", "3", "4", "5"):
        raise InvalidInput(f"GENIE_NATS_REPLICAS must be a number from 1 to 5, got {text!r}.")
    return int(text)


def _is_server(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("nats", "tls") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
