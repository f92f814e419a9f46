"""sed, with a script that only selects, substitutes and prints, or edits files in place that way."""

import re
from collections.abc import Sequence

from genie_mesh.governance.checks.workspace.options import Options
from genie_mesh.governance.checks.workspace.problem import UNKNOWN_OPTION, UNSAFE_GLOB, Problem
from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.words import Word

_OPTIONS = Options("ne=Ersuzi?", "quiet silent expression= regexp-extended separate in-place?")
_BACKUP_SUFFIXES = ("", ".bak", ".orig")
# What may stand before a `w` command, or before the `w` flag of a substitution.
_BEFORE_A_WRITE = re.compile(r"(?:.*[^A-Za-z])?[gpiI]*|(?:.*[^A-Za-z])?s(.).*\1.*\1[gpiI]*")
_MAX_NAME_CHARS = 200


def _regex(end: str) -> str:
    # Versions of sed disagree on a delimiter or a backslash inside brackets, so neither is accepted there.
    return rf"(?:[^{end}\\\[\n]|\\[^\n]|\[\^?+(?:\[:[a-z]+:\]|[^\]{end}\\\[\n])++\])*+"


_ADDRESS = rf"(?:[+~]?[0-9]++(?:~[0-9]++)?|\$|/{_regex('/')}/I?)"
_RANGE = rf"(?:{_ADDRESS}(?: *+, *+{_ADDRESS})?)? *+!? *+"
_SUBSTITUTE = "|".join(rf"s[{end}]{_regex(end)}[{end}](?:[^{end}\\\n]|\\[^\n])*+[{end}][gpiI0-9]*+" for end in "/|#,@:")
_COMMAND = rf"{_RANGE}(?:[pdq=lnN]|{_SUBSTITUTE}) *+"
_BLOCK = rf"{_RANGE}\{{(?: *+{_COMMAND}(?:;|(?=\}})))++ *+\}} *+"
_SCRIPT = re.compile(rf"(?: *+(?:{_COMMAND}|{_BLOCK})(?:[;\n]|\Z))++ *+")


def check_sed(words: Sequence[Word], scope: Scope) -> None:
    # BSD sed takes the backup suffix as a word of its own, which is empty for none.
    is_bsd = [word.text for word in words[:2]] == ["-i", ""]
    arguments = _OPTIONS.parse([words[0], *words[2:]] if is_bsd else words)
    suffixes = arguments.values("-i", "--in-place")
    if any(each not in _BACKUP_SUFFIXES for each in suffixes) or (is_bsd and arguments.values("-n")):
        raise Problem(UNKNOWN_OPTION)
    scripts, files = arguments.values("-e", "--expression"), arguments.operands
    if files and not scripts:
        if files[0].glob:
            raise Problem(UNSAFE_GLOB)
        scripts, files = [files[0].text], files[1:]
    if not all(_SCRIPT.fullmatch(script) for script in scripts):
        raise Problem("uses a sed script that is not known to only print or substitute")
    if not suffixes:
        for word in files:
            scope.read(word)
        return
    for word in files:
        for suffix in {"", *suffixes}:
            scope.write(Word(word.text + suffix, word.glob))
    if files and not is_bsd:
        _check_as_script(files[0].text, scope)


def _check_as_script(name: str, scope: Scope) -> None:
    """BSD sed reads the script after `-i` as the suffix, and then runs the first file's name as the script."""
    if len(name) > _MAX_NAME_CHARS:
        raise Problem(UNKNOWN_OPTION)
    for found in re.finditer("w(?=.)", name):
        if _BEFORE_A_WRITE.fullmatch(name[: found.start()]) and not scope.may_write(name[found.end() :]):
            raise Problem(UNKNOWN_OPTION)
