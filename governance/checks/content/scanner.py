"""Scans every string of a JSON value, and redacts what the settings say."""

import re
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, get_args

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.slices import paced, pause
from genie_mesh.governance.checks.content import media, numbers, streaming, tables
from genie_mesh.governance.checks.content.injection import InjectionFinder
from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.checks.content.pii import Found, PiiFinder
from genie_mesh.governance.checks.content.placeholders import Placeholders, canonical_form
from genie_mesh.governance.checks.content.settings import PiiKind, PiiSettings
from genie_mesh.governance.model.payload import Payload, with_payloads
from genie_mesh.governance.model.scan import Finding, Scan
from genie_mesh.governance.model.vault import Vault

MAX_FINDINGS = 10_000
MAX_DIGIT_GROUPS = 50_000
_LONGEST_PATH = 256
_WORTH_A_PASS = 256
_TEXTS_BETWEEN_PAUSES = 128
_VAGUE_KEYS = ("number", "no", "account", "account_number", "accountNumber")
_BEFORE_JSON_NUMBER = re.compile(r'(\\*")\s*:\s*(?:\[[\d,\s]*)?$')
_AFTER_JSON_ITEM = re.compile(r"\s{0,64}[,\]]")
_QUOTE = re.compile(r'\\*"')

_Clean = set[tuple[str, str]]
"""The pairs of key and text that had no findings. The records of a result repeat their keys and many values."""
_Names = dict[tuple[int, str | int], str]
"""The name that a header or a sibling gives to a value, keyed by the id of its container and its place there."""


class Scanner:
    """Finds, redacts and masks personal data and secrets, and finds injections. It keeps nothing between calls."""

    def __init__(self, pii: PiiSettings, key: bytes) -> None:
        self._key = key
        # A denied step is redacted too: in shadow mode it goes on.
        self._redacted = {kind for kind in get_args(PiiKind) if getattr(pii, kind) in ("redact", "deny")}
        self._allowed: dict[str, list[str]] = {
            kind: [canonical_form(kind, glob) for glob in globs] for kind, globs in pii.allow_list.items()
        }
        self._pii = PiiFinder()
        self._injection = InjectionFinder()

    def scan(self, value: Any, run_id: str, vault: Vault | None = None, *, exact: bool = True) -> Scan:
        """Return the findings in a value, together with its redacted form.

        Past `MAX_FINDINGS` or `MAX_DIGIT_GROUPS` it raises `TooLarge`, so that no value goes on partly scanned.

        A value that the run's `vault` has is redacted even where nothing around it gives it away.
        Unless `exact`, all spellings of one value share a placeholder, and only the first can be restored.
        """
        vault = vault or Vault()
        scan = Scan(value)
        texts, payloads = _texts_of(value, scan), tuple[Payload, ...]()
        if max(map(len, texts), default=0) >= media.SHORTEST_DETACHED:
            value, payloads = media.detach(value)
            texts = _texts_of(value, scan) if payloads else texts
        sent = "\0".join(texts)
        if ";base64," in sent:
            scan.unscanned = list(dict.fromkeys(scan.unscanned + media.DATA_URL.findall(sent)))
        if not scan.unscanned and media.STAND_IN in sent:
            scan.unscanned = ["file"]
        pause()
        whole = Folded(sent)
        folded = whole.text
        if len(folded) > MAX_DIGIT_GROUPS and numbers.digit_groups(folded) > MAX_DIGIT_GROUPS:
            problem = f"The step holds more than {MAX_DIGIT_GROUPS:,} groups of digits that could start a card number."
            raise TooLarge(problem, rule="limits.digit_groups")
        # One pass over all strings saves reading many short ones. For a few long ones it would only be a second pass.
        unscreened = len(texts) == 1 or len(sent) > _WORTH_A_PASS * len(texts)
        injection = len(texts) == 1 or self._injection.suspects(sent, folded)
        if unscreened or injection or self._pii.suspects(folded) or vault.known_values(folded):
            placeholders = Placeholders(self._key, run_id, vault, scan, exact)
            read = partial(self._read, scan, placeholders, injection, whole, set())
            redacted = _rewrite(value, "", "", read, {})
            if scan.redactions:
                scan.value = with_payloads(redacted, payloads)
        return scan

    def mask(self, text: str) -> str:
        """Replace personal data and secrets with `[KIND]`, regardless of each kind's action and allow-list."""
        folded = Folded(text)
        return _replace(text, folded, self._pii.find(folded), lambda kind, _text, _bare: f"[{kind.upper()}]")

    def settled(self, text: str, keeps_context: bool = False) -> int:
        """Return how much of a text that is still arriving can be scanned and sent on. See `streaming.settled`."""
        return streaming.settled(text, keeps_context=keeps_context) if self._redacted else len(text)

    def _read(
        self,
        scan: Scan,
        placeholders: Placeholders,
        injection: bool,
        whole: Folded,
        clean: _Clean,
        text: str,
        path: str,
        key: str,
        is_key: bool,
        is_number: bool,
    ) -> str:
        pause()
        if (key, text) in clean:
            return text
        folded = whole if text is whole.sent else Folded(text)
        found = [] if media.is_binary(key, text) else self._pii.find(folded, key)
        found = placeholders.with_known(found, folded.text)
        planted = self._injection.find(text, folded) if injection else []
        if not (found or planted):
            clean.add((key, text))
            return text
        count = len(found)
        found = [one for one in found if not self._is_allowed(one[0], folded.text[one[1] : one[2]])]
        scan.has_allowed_values |= len(found) < count
        if len(scan.findings) + len(found) + len(planted) > MAX_FINDINGS:
            raise TooLarge(f"The step holds more than {MAX_FINDINGS:,} findings.", rule="limits.findings")

        redacted = _replace(
            text,
            folded,
            [one for one in found if one[0] in self._redacted],
            partial(placeholders.make, number=is_number),
        )
        where = _child(path, redacted) if is_key else path
        seen = [Finding(kind, where, *folded.span_as_sent(start, end)) for kind, start, end in paced(found)]
        seen += [Finding("injection", where, *span) for span in planted]
        scan.findings += sorted(seen, key=lambda finding: finding.start)
        return redacted

    def _is_allowed(self, kind: str, value: str) -> bool:
        return any(fnmatchcase(canonical_form(kind, value), glob) for glob in self._allowed.get(kind, ()))


def _child(path: str, key: str) -> str:
    return (f"{path}.{key}" if path else key)[:_LONGEST_PATH]


def _texts_of(value: Any, scan: Scan) -> list[str]:
    """Return every key, string and whole number, in order. The kinds of media parts are noted in `scan`."""
    texts, pending = [], [value]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            texts.append(item)
            if not len(texts) % _TEXTS_BETWEEN_PAUSES:
                pause()
        elif item and isinstance(item, dict):  # An empty one has no key to count, so it pauses below.
            if (kind := media.part_kind(item)) and kind not in scan.unscanned:
                scan.unscanned.append(kind)
            for key, child in reversed(item.items()):
                pending += child, key
        else:
            pause()
            if isinstance(item, list):
                pending += reversed(item)
            elif digits := _digits(item):
                texts.append(digits)
    return texts


def strings_by_path(value: Any, path: str = "") -> Iterator[tuple[str, str]]:
    """Yield each string that is not a key, after the path that a finding in it has."""
    pause()
    if isinstance(value, str):
        yield path, value
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from strings_by_path(item, _child(path, key))
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from strings_by_path(item, f"{path}[{index}]")


def _digits(value: Any) -> str:
    return str(int(value)) if type(value) is int or (type(value) is float and value.is_integer()) else ""


def _rewrite(value: Any, path: str, key: str, read: Callable[[str, str, str, bool, bool], str], names: _Names) -> Any:
    """Return a copy of the value in which `read` has rewritten each key, string and whole number."""
    if isinstance(value, str):
        return read(value, path, key, False, False)
    if isinstance(value, list | dict):
        for parent, slot, header in tables.named_slots(value):
            names.setdefault((id(parent), slot), header)
    if isinstance(value, list):
        return [
            _rewrite(item, f"{path}[{index}]", names.get((id(value), index), key), read, names)
            for index, item in enumerate(paced(value))
        ]
    if isinstance(value, dict):
        copy: dict[str, Any] = {}
        for name, item in value.items():
            shown = read(name, path, "", True, False)
            while shown != name and (shown in copy or shown in value):
                shown += f"_{len(copy)}"
            if name in _VAGUE_KEYS:
                # In `{"card": {"number": ...}}`, the outer key says what the value is.
                label = f"{key[-40:]} {name}"
            elif name == "value":
                label = key
            else:
                label = name
            copy[shown] = _rewrite(item, _child(path, shown), names.get((id(value), name), label), read, names)
        return copy
    digits = _digits(value)
    return redacted if digits and (redacted := read(digits, path, key, False, True)) != digits else value


def _replace(text: str, folded: Folded, found: Iterable[Found], name: Callable[[str, str, bool], str]) -> str:
    pieces = []
    done = 0
    in_rows: dict[int, int | None] | None = None
    for kind, left, right in found:
        pause()
        start, end = folded.span_as_sent(left, right)
        if end <= done:
            continue
        # A bare number in JSON text becomes a string, so that the JSON still parses.
        bare = text[start:end].isdigit() and _BEFORE_JSON_NUMBER.search(text, max(0, start - 64), start)
        quote = bare[1] if bare else ""
        if not bare and text[start:end].isdigit() and _AFTER_JSON_ITEM.match(folded.text, right):
            if in_rows is None:
                in_rows = {cell.start: cell.quote for cell in tables.read(folded.text, lines=False).cells}
            if (place := in_rows.get(left)) is not None:
                quote = text[slice(*folded.span_as_sent(place, place + 1))]
                quote = quote if _QUOTE.fullmatch(quote) else '"'
        pieces += [text[done:start], quote, name(kind, text[max(start, done) : end], bool(quote)), quote]
        done = end
    return "".join([*pieces, text[done:]]) if pieces else text
