"""Reads the paths in a patch, in the format of the `apply_patch` tool."""

import re

_HEADER = re.compile(r"\*\*\*\s*([A-Za-z ]{1,40}):(.*)", re.DOTALL)
_WITH_A_PATH = frozenset({"add file", "update file", "delete file", "move to"})


def is_a_patch(text: str) -> bool:
    return "*** Begin Patch" in text


def paths_in(patch: str) -> list[str] | None:
    """Return None if it names no file, or has a header that could mean anything."""
    # The tools trim a line before they look at it, so an indented header counts too.
    headers = [found for line in patch.split("\n") if (found := _HEADER.fullmatch(line.strip()))]
    if not headers or any(header[1].lower() not in _WITH_A_PATH for header in headers):
        return None
    return [*dict.fromkeys(header[2].strip() for header in headers)]
