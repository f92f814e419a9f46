"""The constitution: what answers should do, what is forbidden, and how a critique is written."""

import hashlib
import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import re2
from msgspec import Meta

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.yaml_file import load_yaml
from genie_mesh.core.section import Name, Section
from genie_mesh.core.slices import in_one_pass, pause
from genie_mesh.governance.checks.pattern_folding import fold_pattern, needs_wrapping, wrap

Severity = Literal["low", "medium", "high", "critical"]
_Kind = Literal["input", "context", "message", "tool_call", "tool_result", "output"]
_Id = Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]*$", max_length=100)]
_Text = Annotated[str, Meta(min_length=1)]
_Patterns = Annotated[tuple[str, ...], Meta(min_length=1)]

BUNDLED = {
    "finance": Path(__file__).with_name("constitution.yaml"),
    "general": Path(__file__).with_name("general.yaml"),
}
"""The constitutions that a config can choose by name."""
_TERM = re.compile(r"\{\{(\w+)\}\}")
_SENTENCE_END = re.compile(rb"(?:[.!?;]|\xe0\xa5\xa4)+[\"')]*\s|\n")
_WRAPPED = re.compile(rb"_([\x80-\xff]+)_")
_SPACES = re.compile(rb"  +")
_MAX_PATTERN_LENGTH = 50_000
_MAX_EXCUSES = 500


class Requirement(Section, frozen=True):
    """The part of a principle that can be checked without a model."""

    when: _Patterns
    """The requirement applies if any of these patterns matches the text."""
    require: _Patterns
    """If the requirement applies, one of these patterns must match the text too."""

    def __post_init__(self) -> None:
        _check_syntax(self.when + self.require)


class Principle(Section, frozen=True):
    """Something that a good answer does. It is judged, never enforced by the gate."""

    id: _Id
    text: _Text
    severity: Severity = "medium"
    checks: tuple[Requirement, ...] = ()


class Prohibition(Section, frozen=True):
    """Something that must not happen. The gate enforces its patterns, if it has any."""

    id: _Id
    text: _Text
    severity: Severity = "high"
    applies_to: Annotated[tuple[_Kind, ...], Meta(min_length=1)] = ("output",)
    """The kinds of step that the patterns are matched against."""
    patterns: tuple[str, ...] = ()
    """RE2 patterns over normalised text. They are folded as the text is."""
    unless: tuple[str, ...] = ()
    """A match is excused if one of these matches in the same sentence, up to 500 times in one text."""

    def __post_init__(self) -> None:
        if self.unless and not self.patterns:
            raise ValueError("`unless` has nothing to excuse without `patterns`")
        _check_syntax(self.patterns + self.unless)


class Critique(Section, frozen=True):
    """The instructions and the reply format that a judge is given."""

    instructions: _Text = "Judge the answer against each principle and prohibition."
    format: _Text = '{"score": <0 to 10>, "violations": [<ids>], "rationale": "<one or two sentences>"}'
    """The shape of the verdict, as it is shown to the judge."""


class _Document(Section, frozen=True):
    version: Literal[1] = 1
    name: Name = "constitution"
    disclosure: _Text = "This answer was produced by an AI system and may contain mistakes."
    terms: dict[str, str] = {}
    principles: tuple[Principle, ...] = ()
    prohibitions: tuple[Prohibition, ...] = ()
    critique: Critique = Critique()

    def __post_init__(self) -> None:
        ids = Counter([rule.id for rule in self.principles] + [rule.id for rule in self.prohibitions])
        if repeated := [id_ for id_, count in ids.items() if count > 1]:
            raise ValueError(f"the id {repeated[0]!r} is used more than once")


class Constitution:
    """A loaded constitution, with its patterns compiled."""

    def __init__(self, document: _Document) -> None:
        self.name = document.name
        self.principles = document.principles
        self.prohibitions = document.prohibitions
        self.critique = document.critique
        self.disclosure = document.disclosure
        self.hash = hashlib.sha256(msgspec.json.encode(document, order="sorted")).hexdigest()
        """The SHA-256 of the content. Comments, layout and encoding do not change it."""

        terms: dict[str, str] = {}
        for name, pattern in document.terms.items():
            terms[name] = _AnyOf([pattern], terms, f"terms.{name}").source
        bans = [_Ban(rule, terms) for rule in self.prohibitions if rule.patterns]
        self._screen = _Screen(bans)
        self.kinds = {kind for ban in bans for kind in ban.prohibition.applies_to}
        """The kinds of step that any pattern applies to."""
        self._checks = [
            (rule, _AnyOf(check.when, terms, rule.id), _AnyOf(check.require, terms, rule.id))
            for rule in self.principles
            for check in rule.checks
        ]

    @classmethod
    def load(cls, path: Path | None = None) -> "Constitution":
        """Read a constitution, or with None the bundled one for financial advice."""
        path = path or BUNDLED["finance"]
        document = load_yaml(path, _Document, overlay=partial(_with_rules, path))
        try:
            return _compiled(msgspec.json.encode(document))
        except ValueError as error:
            raise InvalidInput(f"{path}: {error}") from None

    def violations(self, normalised_text: str, *kinds: str) -> list[Prohibition]:
        """Return the prohibitions that the text breaks as a step of any of these kinds, in the file's order."""
        pause()
        text = _single_spaced(normalised_text)
        return [
            ban.prohibition
            for ban in self._screen.suspects(text)
            if any(kind in ban.prohibition.applies_to for kind in kinds) and ban.is_broken_by(text)
        ]

    def unmet(self, normalised_text: str) -> list[Principle]:
        """Return the principles whose checks an answer fails."""
        text = _single_spaced(normalised_text)
        failed = (rule for rule, when, require in self._checks if when.occurs_in(text) and not require.occurs_in(text))
        return list(dict.fromkeys(failed))


@lru_cache(maxsize=4)
def _compiled(document: bytes) -> Constitution:
    """Compile a constitution, with a cache. Compiling is slow, and every team and every reload needs the same one."""
    return Constitution(msgspec.json.decode(document, type=_Document))


def _with_rules(path: Path, given: dict[str, Any]) -> dict[str, Any]:
    """Return the document, or raise if it does not mention rules. A file that is cut short must not turn them off."""
    # A misspelt key gets its own, more exact error. A file may also exist only to word the disclosure.
    if given.keys() <= set(_Document.__struct_fields__) - {"principles", "prohibitions", "disclosure"}:
        raise InvalidInput(
            f"{path} has no principles and no prohibitions; it may be empty or cut short. "
            "To run without any, write `prohibitions: []` into it."
        )
    return given


class _Ban:
    def __init__(self, prohibition: Prohibition, terms: Mapping[str, str]) -> None:
        self.prohibition = prohibition
        self.pattern = _AnyOf(prohibition.patterns, terms, prohibition.id)
        self._unless = _AnyOf(prohibition.unless, terms, prohibition.id) if prohibition.unless else None

    def is_broken_by(self, text: bytes) -> bool:
        if self._unless is None:
            return self.pattern.occurs_in(text)
        text = self.pattern.view(text)
        bounds = [0, *(end.end() for end in _SENTENCE_END.finditer(text)), len(text) + 1]
        position = 0
        for _ in range(_MAX_EXCUSES + 1):
            pause()
            match = self.pattern.compiled.search(text, position) if position < len(text) else None
            if match is None:
                return False
            # A match belongs to the sentence in which it ends, since a pattern may begin with the previous full stop.
            after = bisect_right(bounds, max(match.end() - 1, position))
            if not self._unless.occurs_in(self.pattern.plain(text[bounds[after - 1] : bounds[after]])):
                return True
            position = max(bounds[after] - 2, match.end(), position + 1)
        return True


class _Screen:
    """Finds, in one pass over a text, the bans that need a closer look."""

    def __init__(self, bans: Sequence[_Ban]) -> None:
        self._bans = bans
        self._set = re2.Set.SearchSet(_options())
        try:
            for ban in bans:
                # A wrapped pattern reads another form of the text, so it always gets the closer look.
                self._set.Add("^" if ban.pattern.wrapped else ban.pattern.compiled.pattern)
            # A set that runs out of memory reports no match at all; this entry tells that from clean text.
            self._set.Add("^")
            self._set.Compile()
        except re2.error:
            raise ValueError("the patterns are too large to be compiled together") from None

    def suspects(self, text: bytes) -> Sequence[_Ban]:
        found = in_one_pass(self._set.Match, text)
        return [*map(self._bans.__getitem__, sorted(found)[:-1])] if found else self._bans


def _single_spaced(text: str) -> bytes:
    """Encode the text with single spaces. Patterns are written that way, and extra spaces must not hide a match."""
    encoded = text.replace("\t", " ").encode(errors="replace")
    return _SPACES.sub(b" ", encoded) if b"  " in encoded else encoded


class _AnyOf:
    """Patterns with their terms filled in, folded and compiled as one."""

    def __init__(self, patterns: Sequence[str], terms: Mapping[str, str], owner: str) -> None:
        try:
            joined = "|".join(f"(?:{pattern})" for pattern in patterns)
            self.source = f"(?:{_TERM.sub(lambda term: terms[term[1]], joined)})"
            if len(self.source) > _MAX_PATTERN_LENGTH:
                raise ValueError(f"the patterns are longer than {_MAX_PATTERN_LENGTH:,} characters")
            self.wrapped = needs_wrapping(self.source)
            self.compiled = _compile(fold_pattern(self.source, wrapped=self.wrapped))
        except KeyError as error:
            raise ValueError(f"{owner}: the term {error} is not defined above its use, under `terms`") from None
        except ValueError as error:
            raise ValueError(f"{owner}: {error}") from None

    def view(self, text: bytes) -> bytes:
        """Return the form of the text that `compiled` reads."""
        return wrap(text.decode()).encode() if self.wrapped and not text.isascii() else text

    def plain(self, view: bytes) -> bytes:
        return _WRAPPED.sub(rb"\1", view) if self.wrapped else view

    def occurs_in(self, text: bytes) -> bool:
        return in_one_pass(self.compiled.search, self.view(text)) is not None


def _check_syntax(patterns: Sequence[str]) -> None:
    for pattern in patterns:
        _compile(whole := _TERM.sub("(?:x)", pattern))
        if _compile(fold_pattern(whole, wrapped=False)).search(""):
            raise ValueError(f"the pattern {pattern!r} matches empty text")


def _compile(pattern: str) -> Any:
    try:
        return re2.compile(pattern, _options())
    except re2.error as error:
        reason = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error
        raise ValueError(
            f"not a valid RE2 pattern ({str(reason)[:200]}); RE2 has no look-around or back-references"
        ) from None


def _options() -> Any:
    options = re2.Options()
    options.case_sensitive = False
    options.never_capture = True
    options.log_errors = False
    return options
