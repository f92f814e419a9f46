"""Finds the hosts, URLs and outside paths in a command, to show to the person who decides on it.

It reads the text and not the syntax tree, so it also works on a command that could not be parsed.
"""

import re
from itertools import islice

from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.protected import is_protected

FOLDER_ARGUMENTS = ("cwd", "workdir", "working_dir", "working_directory", "directory", "dir", "dir_path")
MAX_TARGETS = 20
_MAX_PIECES = 500

_PIECE = re.compile(r"[A-Za-z][A-Za-z0-9+.-]{0,15}://[^\s'\"`;|<>()]+|[^\s'\"`;&|<>()=,]+|[;&|\n]")
_REMOTE = re.compile(r"\w+://.+|[\w.+-]+@[A-Za-z][\w.-]*(?::.*)?|\d{1,3}(?:\.\d{1,3}){3}(?:[:/].*)?")
# A host name looks like a file name, so it counts only after a program that reaches the network.
_HOST = re.compile(r"(?:[\w-]+\.)+[A-Za-z]{2,}(?:[:/].*)?|localhost(?:[:/].*)?")
NETWORK_PROGRAMS = frozenset("curl wget ssh scp sftp rsync nc ncat socat telnet ftp ping dig nslookup host".split())
_CLOSING_TAG = re.compile(r"</[A-Za-z][\w:-]*>")
_NOT_TARGETS = frozenset("/dev/null /dev/stdin /dev/stdout /dev/stderr /bin/bash /bin/sh /bin/zsh //".split())


def find_targets(text: str, workspace: Workspace, cwd: str | None) -> tuple[str, ...]:
    targets: dict[str, None] = {}
    network = False
    for found in islice(_PIECE.finditer(_CLOSING_TAG.sub(" ", text)), _MAX_PIECES):
        piece = found[0].lstrip("@")
        network = piece not in ";&|\n" and (network or piece.rpartition("/")[2] in NETWORK_PROGRAMS)
        if _REMOTE.fullmatch(piece) or (network and _HOST.fullmatch(piece) and not found[0].startswith("@")):
            targets[piece] = None
        elif _may_be_outside(piece) and not workspace.contains(piece, cwd):
            targets[workspace.normalise(piece, cwd)] = None
    return tuple(islice(filter(str.isprintable, targets), MAX_TARGETS))


def is_searched_whole(text: str) -> bool:
    """False if the text is so long that `find_targets` would not reach its end."""
    return next(islice(_PIECE.finditer(text), _MAX_PIECES, None), None) is None


def _may_be_outside(piece: str) -> bool:
    if piece in _NOT_TARGETS or piece.lower().endswith("head"):
        return False
    return piece.startswith(("/", "~", "$HOME", "${HOME}")) or ".." in piece.split("/") or is_protected(piece)
