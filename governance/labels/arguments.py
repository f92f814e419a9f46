"""Tells from a tool's schema which arguments are targets, commands or secrets."""

import re
from collections import deque
from typing import Any, NamedTuple

from genie_mesh.governance.parsing.words import name_parts

_MAX_SCHEMAS = 2000
_MAX_NAME_CHARS = 200
_LINKS = frozenset("url uri link href endpoint webhook host hostname domain website site".split())
_RECIPIENTS = frozenset("recipient receiver payee beneficiary iban cc bcc".split())
_DELIVERS = re.compile(r"(?:send|forward|email|mail|deliver|share|post|copy)_?(?:to|with)", re.IGNORECASE)
_READERS = frozenset("to email mail phone participant attendee invitee guest collaborator reviewer assignee".split())
_PLACES = frozenset("path filepath file filename dir directory folder source destination src dst dest".split())
_THINGS = _PLACES | frozenset(
    "id uuid arn target user username member owner contact channel room group team account address wallet repo "
    "repository branch project bucket table database attachment mention handle".split()
)
_QUALIFIERS = frozenset("name number no list address".split())
_NUMBERED = frozenset("order ticket issue pull invoice booking reservation case".split())
_SECRETS = frozenset("password passwd passphrase passcode pin otp secret token credential cvv cvc ssn apikey".split())
_SECRET_PAIRS = {
    "key": frozenset("api access secret private license".split()),
    "number": frozenset("card passport security verification account routing id tax license".split()),
    "code": frozenset("security verification".split()),
    "card": frozenset(["credit", "debit"]),
}
_CODE = frozenset("command cmd cmdline argv script javascript js bash shell powershell".split())
_LANGUAGES = _CODE | frozenset("source python py".split())
_NOT_SECRET = frozenset("page next max continuation pagination sync cursor".split())


class Argument(NamedTuple):
    name: str
    words: list[str]
    nested: bool
    is_choice: bool
    """True if the argument is a switch or one of a few fixed values, so it cannot name anybody."""
    format: Any

    @property
    def head(self) -> str:
        """The word that says what it is: `user` in `user_name` and in `user_to_add`."""
        words = self.words[: self.words.index("to", 1)] if "to" in self.words[1:-1] else self.words
        if len(words) > 1 and words[-1] in _QUALIFIERS and words[-2] in _THINGS | _READERS | _LINKS | _NUMBERED:
            return "id" if words[-2] in _NUMBERED else words[-2]
        return words[-1] if words else ""

    @property
    def is_link(self) -> bool:
        return not self.is_choice and (self.head in _LINKS or self.format in ("uri", "url", "hostname"))

    @property
    def is_recipient(self) -> bool:
        is_named = not _RECIPIENTS.isdisjoint(self.words[-1:]) or _DELIVERS.fullmatch(self.name) is not None
        return not self.is_choice and (is_named or self.words == ["to"])

    @property
    def is_reader(self) -> bool:
        """True if the argument names a person who learns of the call."""
        if self.is_choice or self.words[:1] in (["from"], ["sender"]) or (self.head == "to" and self.words[1:]):
            return self.is_recipient
        return self.is_recipient or self.head in _READERS or self.format == "email"

    @property
    def is_target(self) -> bool:
        if self.is_link or self.is_reader or self.format == "account":
            return True
        return not (self.nested or self.is_choice) and self.head in _THINGS

    @property
    def is_command(self) -> bool:
        is_named = self.words[-1:] in (["command"], ["cmd"], ["cmdline"]) or self.words == ["command", "line"]
        return is_named and not (self.nested or self.is_choice)

    @property
    def is_code(self) -> bool:
        """True if the argument may hold a command or a program, at any depth. A `zip_code` does not."""
        if self.words[-1:] == ["code"]:
            return not self.is_choice and (len(self.words) == 1 or self.words[-2] in _LANGUAGES)
        return not self.is_choice and not _CODE.isdisjoint(self.words[-1:])

    @property
    def is_secret(self) -> bool:
        if self.is_choice or not self.words or not _NOT_SECRET.isdisjoint(self.words):
            return False
        last = self.words[-1]
        return last in _SECRETS or (len(self.words) > 1 and self.words[-2] in _SECRET_PAIRS.get(last, ()))


def arguments_of(schema: Any) -> list[Argument]:
    """Return every named argument, at any depth. Parts that are not JSON Schema are skipped."""
    found: dict[str, Argument] = {}
    pending = deque([(schema, False)])
    for _ in range(_MAX_SCHEMAS):
        if not pending:
            break
        part, nested = pending.popleft()
        if not isinstance(part, dict):
            continue
        for name, inner in _mapping(part.get("properties")).items():
            if isinstance(name, str) and 0 < len(name) <= _MAX_NAME_CHARS:
                facts = _mapping(inner)
                is_choice = facts.get("type") == "boolean" or "enum" in facts
                words = [word for word in name_parts(name) if not word.isdigit()]
                found.setdefault(name, Argument(name, words, nested, is_choice, facts.get("format")))
                pending.append((inner, True))
        pending.append((part.get("items"), True))
        for key in ("anyOf", "oneOf", "allOf"):
            pending.extend((each, nested) for each in (part[key] if isinstance(part.get(key), list) else ()))
        for key in ("$defs", "definitions"):
            pending.extend((each, True) for each in _mapping(part.get(key)).values())
    return list(found.values())


def _mapping(value: Any) -> dict[Any, Any]:
    return value if isinstance(value, dict) else {}
