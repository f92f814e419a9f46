"""The labels that an operator gives a tool for the flow checks."""

import re
from functools import lru_cache
from typing import Literal

from genie_mesh.core.section import Section

_SUBSCRIPT = re.compile(r"\[[\d*]*\]|^\$(?=[.[])")
_PART = re.compile(r"\{([^{}]+)\}")


class ToolLabels(Section, frozen=True):
    untrusted: bool | tuple[str, ...] = False
    """True if outsiders can write the whole result.

    A list names the fields that they can write, at any depth. An entry is a name or a path such as `messages.body`,
    and `*` matches any name.
    """
    sensitive: bool = False
    """True if the tool's result is private data."""
    effect: Literal["outbound", "write", "destructive"] | None = None
    """What a call does: it sends data out, writes, or destroys something. Leave it unset for a tool that only reads."""
    targets: tuple[str, ...] = ()
    """The arguments that name the recipient or the object of the call, such as `to` or `file_id`.

    An entry such as `{owner}/{repo}` joins several arguments into one target.
    """
    links: bool = False
    """True if the URLs in the tool's result may be fetched, as those of a web search may."""
    origin: str | None = None
    """The server that the tool belongs to."""
    command: str | None = None
    """The argument that is a shell command."""
    syntax: Literal["shell", "keystrokes", "javascript"] = "shell"
    """What `command` is: a command line, what is typed into a running program, or a script for Codex's `exec`."""
    sandboxed: bool = False
    """True if the tool has no network and reaches nothing outside the workspace."""
    output: bool = False
    """True if a call of the tool is the agent's answer to the user."""
    reveal: tuple[str, ...] = ()
    """The arguments that receive real values in place of placeholders."""

    @property
    def may_fetch_pages(self) -> bool:
        """True if a call whose only target is a URL counts as a request for that page."""
        return self.effect == "outbound" and bool(self.untrusted)


class InferredLabels(ToolLabels, frozen=True):
    """The labels of a tool that nobody labelled, drafted from its name, its description and one call's arguments."""

    kind: str = "unknown"
    """The kind of action that was inferred. A `write` still counts as outbound, except inside the workspace."""


def parts_of(target: str) -> list[str]:
    """Return the arguments that a composite target joins. A plain target has none."""
    return _PART.findall(target)


def target_arguments(labels: ToolLabels) -> tuple[str, ...]:
    return tuple(name for target in labels.targets for name in parts_of(target) or [target])


def joined(target: str, parts: dict[str, str]) -> str:
    """Return a composite target with these values in place of its arguments."""
    return _PART.sub(lambda part: parts[part[1]], target)


def names_field(labels: tuple[str, ...], path: str) -> bool:
    """Return true if one of the labels names the field at a path, such as `messages[0].body`."""
    return bool(labels) and _pattern(labels).search(_SUBSCRIPT.sub("", path) if "[" in path else path) is not None


@lru_cache(maxsize=4096)
def _pattern(labels: tuple[str, ...]) -> re.Pattern[str]:
    """Compile labels into one pattern for paths. List indexes are dropped, so a label applies to every record."""
    paths = {*labels, *(_SUBSCRIPT.sub("", label).strip(".") or "*" for label in labels)}
    # In `messages.*.body`, the star may stand for a list index, which is not among the keys.
    paths |= {path.replace("*.", "") for path in paths}
    # A star crosses dots, since a name such as `notes.txt` has them.
    globs = (".*".join(map(re.escape, path.split("*"))) for path in sorted(paths))
    return re.compile(rf"(?:^|\.)(?:{'|'.join(globs)})\Z", re.IGNORECASE | re.DOTALL)
