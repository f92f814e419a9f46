"""What the content scanner found in a step."""

from typing import Any, Literal

from msgspec import Struct

from genie_mesh.governance.model.vault import Original


class Finding(Struct, frozen=True):
    """One match of the content scanner in a step."""

    kind: str
    """A kind of personal data, `secret` or `injection`."""
    path: str
    """The path of the matched string, like `a.b[0].c`. It is empty at the top level. A key has its value's path."""
    start: int
    """The offset of the match, in code points of the string as sent."""
    end: int


class Scan(Struct):
    """The findings in a value, and the form in which the value may be passed on."""

    value: Any
    """The redacted value, with its shape kept. It is the original object if nothing was redacted."""
    findings: list[Finding] = []
    redactions: list[str] = []
    """The kind of each replacement made."""
    originals: dict[str, Original] = {}
    """The original value behind each placeholder in `value`."""
    unscanned: list[str] = []
    """The kinds and media types of parts whose content could not be read."""
    has_allowed_values: bool = False
    """True if an allow-list kept a value out of the findings."""

    def has(self, kind: str) -> bool:
        return bool(self.findings) and any(finding.kind == kind for finding in self.findings)

    @property
    def is_clean(self) -> bool:
        """True if the value has nothing to mask. In a structure, masking also reads each string beside the others."""
        return isinstance(self.value, str) and not (self.findings or self.has_allowed_values)


Basis = Literal["label", "workspace", "approval"]
"""The reason why a tool gets a real value: its `reveal` label, a call inside the workspace, or an approval."""


class Reveal(Struct, frozen=True):
    """One redacted value that a tool would get."""

    argument: str
    placeholder: str
    text: str | None
    """The real value. It is None if the run has no value for the placeholder."""
    basis: Basis
    sent: bool
    """False if the tool gets the placeholder after all."""


class Revealed(Struct, frozen=True):
    """A tool call with real values put back."""

    checked: dict[str, Any]
    """The arguments as they were given, with the placeholders in `values` restored."""
    sent: dict[str, Any]
    """The arguments that the tool receives. Everything but the revealed values is redacted."""
    values: list[Reveal]
