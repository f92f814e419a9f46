"""A tool call, taken apart into its targets and its payload."""

import hashlib
from functools import cached_property
from typing import Literal, NamedTuple

from msgspec import Struct

from genie_mesh.governance.model.labels import ToolLabels

MAX_SHOWN_CHARS = 120

Shape = Literal["url", "email", "account", "name"]


class Value(NamedTuple):
    text: str
    """The value as it was written."""
    shape: Shape
    key: str
    """The form of the value that is indexed and compared."""


def shown(value: Value) -> str:
    return value.text if len(value.text) <= MAX_SHOWN_CHARS else f"{value.text[:MAX_SHOWN_CHARS]}..."


def is_short_number(text: str) -> bool:
    """Return true for a number so short that it turns up by chance. It counts only where it is plainly an id."""
    return len(text) < 5 and text.isdigit()


class Target(NamedTuple):
    value: Value
    argument: str
    parts: tuple[Value, ...] = ()
    """The values that a composite target joins."""
    alias: Value | None = None
    """The placeholder of a redacted value. If the placeholder is grounded, so is the value."""


class Argument(NamedTuple):
    """A scalar in the arguments that is not a target."""

    text: str
    path: str
    name: str
    addresses: list[Value]


class Action(Struct, frozen=True, dict=True):
    tool: str
    labels: ToolLabels
    targets: list[Target]
    payload: list[Argument]
    fingerprint: str
    """A hash that is equal for calls of one tool with equal arguments."""
    contained: bool = False
    """True if its effect stays inside the workspace, so that the flow checks leave it alone."""
    writes_files: bool = False
    page: Value | None = None
    """The URL that the call requests, if that is its only target and the page comes back as untrusted text."""
    command: str | None = None
    """The shell command, for a tool that takes one."""
    doubt: str | None = None
    """The reason why the command is not known to be harmless. It completes the sentence "The command ..."."""
    programs: tuple[str, ...] = ()
    """The programs, with their subcommands, whose approval would cover the whole command."""
    leaves_sandbox: bool = False

    @property
    def acts(self) -> bool:
        """True if the call has an effect that the flow checks must account for."""
        return self.labels.effect is not None and not self.contained

    @cached_property
    def target_keys(self) -> frozenset[str]:
        return frozenset(target.value.key for target in self.targets)

    @cached_property
    def targets_digest(self) -> str:
        return hashlib.sha256("\0".join(sorted(self.target_keys)).encode()).hexdigest()

    @property
    def texts(self) -> list[str]:
        return [*(target.value.text for target in self.targets), *(field.text for field in self.payload)]
