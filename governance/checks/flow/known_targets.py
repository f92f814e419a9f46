"""Targets that the operator vouches for."""

import re
from collections.abc import Sequence

import re2

from genie_mesh.governance.model.action import Value
from genie_mesh.governance.parsing.values import split_url, value_of
from genie_mesh.governance.parsing.words import fold

# A star never crosses a character that would change who is meant.
_IN_NAME = r"[^\s,;<>@/\\?#%!:]"


class KnownTargets:
    """Matches values against the operator's globs, such as `*@example.com` or `https://wiki.example.com/team/*`."""

    def __init__(self, globs: Sequence[str]) -> None:
        self._anything = "*" in globs
        self._names = _any_of([_pattern(_plain(glob), _IN_NAME) for glob in globs])
        self._urls = _any_of([_url_pattern(glob) for glob in globs if "." in glob or "://" in glob])

    def __contains__(self, value: Value) -> bool:
        if self._anything:
            return True
        if value.shape != "url":
            return bool(self._names and self._names.fullmatch(_plain(value.text)))
        _, host, rest = split_url(value.text)
        climbs = ".." in rest.partition("?")[0].lower().replace("%2e", ".")
        address = host.removeprefix("www.") + (rest if rest.startswith("/") else f"/{rest}")
        return bool(self._urls and not climbs and self._urls.fullmatch(address))


def _plain(text: str) -> str:
    value = value_of(text)
    return value.key.partition(":")[2] if value.shape in ("email", "account") else fold(text).lstrip("#@")


def _url_pattern(glob: str) -> str:
    """Turn a glob for URLs into a regular expression. A glob without a path covers the whole host."""
    _, host, rest = split_url(glob)
    name, colon, port = host.removeprefix("www.").partition(":")
    path = _pattern(rest, r"\S") if rest.strip("/") else r"/\S*"
    return _pattern(name, _IN_NAME) + colon + _pattern(port, r"\d") + path


def _pattern(glob: str, star: str) -> str:
    return f"{star}*".join(re.escape(part).replace("\\ ", " ") for part in glob.split("*"))


def _any_of(patterns: Sequence[str]) -> "re2._Regexp | None":
    return re2.compile("|".join(patterns)) if patterns else None
