"""Checks that come before `nats` is imported."""

from importlib.util import find_spec
from urllib.parse import urlsplit

from genie_mesh.core.errors import InvalidInput


def require_nats(url: str) -> None:
    """No error repeats the URL, which may hold a password."""
    if find_spec("nats") is None:
        raise InvalidInput("GENIE_NATS_URL is set, but the `nats` extra is missing: pip install 'genie-mesh[nats]'")
    if not all(map(_is_server, url.split(","))):
        raise InvalidInput("GENIE_NATS_URL must be nats://host:port or tls://host:port, or several, joined by commas.")


def _is_server(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("nats", "tls") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
