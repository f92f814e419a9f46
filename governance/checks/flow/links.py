"""Finds the links in a page that an agent may follow."""

import re
from collections.abc import Iterator
from html import unescape
from urllib.parse import urljoin

from genie_mesh.core.slices import pause
from genie_mesh.governance.model.action import Value
from genie_mesh.governance.parsing.values import host_of, readable_addresses, split_url, value_of

MAX_FOLLOWED = 5
"""How many links a run may follow on one site after a private read. The choice of a link can spell out data."""

_LOCAL_DOMAINS = (".local", ".localhost", ".localdomain", ".internal", ".intranet", ".lan", ".corp", ".home", ".arpa")
_PUBLIC_HOST = re.compile(r"(?:[a-z0-9_-]+\.)+[a-z][a-z0-9-]*[a-z]")
_REFERENCE = re.compile(r"""(?:\]\(|\bhref=["']?|/url: )([^\s"'<>()]{1,2000})""")


def exact(link: Value) -> str:
    """Return the link as it must be copied. Unlike its key, this keeps `www.`, since that can be another server."""
    _, host, rest = split_url(link.text)
    return f"{host}{rest.removesuffix('/')}"


def site_of(link: Value) -> str:
    """Return the last two names of the host, since whoever owns those can make any number of hosts."""
    return ".".join((host_of(link) or "").split(".")[-2:])


def links_in(text: str, page: str | None, *, any_host: bool) -> Iterator[str]:
    """Yield the exact form of each public link in a text, that is on the host of its `page` unless `any_host`."""
    page_host = host_of(value_of(page)) if page else None
    for link in _all_links(text, page if page_host else None):
        host = host_of(link) or ""
        if (any_host or host == page_host) and _PUBLIC_HOST.fullmatch(host) and not host.endswith(_LOCAL_DOMAINS):
            # A fragment may be left off. None may be added, since the page's script can read it.
            yield from (exact(link), exact(link).partition("#")[0].removesuffix("/"))


def _all_links(text: str, page: str | None) -> Iterator[Value]:
    yield from readable_addresses(text)
    if not page:
        return
    base = page if "://" in page else f"https://{page}"
    for reference in _REFERENCE.finditer(text):
        pause()
        try:
            yield value_of(urljoin(base, unescape(reference[1])))
        except ValueError:
            continue
