"""cp, mv and chmod, which change files without saying what is in them."""

import posixpath
import re
from collections.abc import Sequence

from genie_mesh.governance.checks.workspace.options import Options
from genie_mesh.governance.checks.workspace.problem import UNKNOWN_OPTION, Problem
from genie_mesh.governance.checks.workspace.scope import Scope
from genie_mesh.governance.checks.workspace.words import Word

_CP = Options("finprRv", "force no-clobber recursive verbose")
_MV = Options("finv", "force no-clobber verbose")
# No mode sets a user id, or lets other users write.
_MODE = re.compile(r"[ugoa]*\+x|u\+[rwx]+|[ugoa]+-[rwx]+|0?[4-7][045][045]")


def check_cp(words: Sequence[Word], scope: Scope) -> None:
    arguments = _CP.parse(words)
    for source, copy in _placed(arguments.operands, scope):
        scope.read(source)
        if arguments.values("-r", "-R", "--recursive"):
            scope.require_plain_tree(source, must_exist=True)
            scope.require_plain_tree(copy)


def check_mv(words: Sequence[Word], scope: Scope) -> None:
    for source, _ in _placed(_MV.parse(words).operands, scope):
        scope.write(source)
        scope.require_plain_tree(source)


def check_chmod(words: Sequence[Word], scope: Scope) -> None:
    if len(words) < 2 or not _MODE.fullmatch(words[0].text):
        raise Problem(UNKNOWN_OPTION)
    for word in Options().parse(words[1:]).operands:
        scope.write(word)


def _placed(operands: list[Word], scope: Scope) -> list[tuple[Word, Word]]:
    """Check the destination both as a new name and as a folder. Return each source with its place in that folder."""
    if len(operands) < 2:
        raise Problem(UNKNOWN_OPTION)
    *sources, destination = operands
    scope.write(destination)
    placed = []
    for source in sources:
        name = posixpath.basename(source.text.rstrip("/"))
        paths = (scope.workspace.normalise(source.text, folder) for folder in scope.folders)
        if name in ("", ".", "..") or any(path in scope.workspace.folders for path in paths):
            raise Problem("moves or copies all that a folder holds, which may include protected files")
        place = Word(posixpath.join(destination.text, name), glob=source.glob)
        scope.write(place)
        placed.append((source, place))
    return placed
