"""Writes drafts as a config. Names and reasons come from outsiders, so none can leave its line."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec

from genie_mesh.governance.inventory.proposals import Proposal, ProposedGrant
from genie_mesh.governance.labels.definition import Draft

_HEADER = "# Drafted labels. Check each tool before it goes into your config, and start with the lines marked UNSURE."
_PLAIN = re.compile(r"[A-Za-z][A-Za-z0-9_-]*")
_NOT_TEXT = frozenset("true false yes no on off null y n".split())
_MAX_COMMENT_CHARS = 400
_MAX_KEY_CHARS = 1000


def as_yaml(drafts: Mapping[str, Draft]) -> str:
    lines = [_HEADER, "tools:" if drafts else "tools: {}"]
    for name, draft in drafts.items():
        key = _text(name)
        # YAML limits the length of a key, unless it is introduced by `?`.
        opening = f"  {key}:" if len(key) < _MAX_KEY_CHARS else f"  ? {key}\n  :"
        lines.append(opening if draft.labels else f"{opening} {{}}")
        for label, reason in draft.reasons.items():
            if label in draft.labels:
                lines.append(f"    {label}: {_value(draft.labels[label])}  # {_comment(reason)}")
            else:
                lines.append(f"    # No `{label}`: {_comment(reason)}")
            if label in draft.unsure:
                lines.append(f"    # UNSURE of `{label}`: {_comment(draft.unsure[label])}")
    return "\n".join(lines) + "\n"


def proposals_as_yaml(proposals: Sequence[Proposal]) -> str:
    """A grant loosens the policy, so each is a comment until somebody chooses it."""
    if not proposals:
        return ""
    lines = ["", "## Proposed grants. To take one, remove the `# ` before it and before `grants:`.", "# grants:"]
    for proposal in proposals:
        lines.append(f"  ## {proposal.approved} approved, none rejected. {_comment(proposal.gives_up)}")
        lines.append(f"#   - {grant_as_yaml(proposal.grant)}")
    return "\n".join(lines) + "\n"


def grant_as_yaml(grant: ProposedGrant) -> str:
    return "{" + ", ".join(f"{key}: {_value(value)}" for key, value in msgspec.to_builtins(grant).items()) + "}"


def _value(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return _text(value) if isinstance(value, str) else f"[{', '.join(map(_text, value))}]"


def _text(text: str) -> str:
    if _PLAIN.fullmatch(text) and text.lower() not in _NOT_TEXT:
        return text
    if '"' in text and text.isprintable():
        return "'" + text.replace("'", "''") + "'"
    return '"' + "".join(map(_escaped, text)) + '"'


def _escaped(char: str) -> str:
    if char in '"\\':
        return "\\" + char
    if char.isprintable():
        return char
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"


def _comment(text: str) -> str:
    return "".join(char if char.isprintable() else " " for char in text[:_MAX_COMMENT_CHARS])
