"""Proposes a grant for a question of intent that people have answered with yes again and again."""

import hashlib
import json
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from msgspec import Struct

QUESTIONS = ("sequence.instruction", "flow.destructive", "flow.command")
"""The holds that a grant can lift."""
REPEATED = 2

_MAX_COMMANDS = 10
_MAX_COMMAND_CHARS = 200
_SHELL_SYNTAX = re.compile(r"[;|&<>$`()\n]")
_PLAIN_WORD = re.compile(r"[\w@%+:,./=-]+", re.ASCII)
_SUBCOMMAND = re.compile(r"[a-z][a-z0-9-]*")


class ProposedGrant(Struct, omit_defaults=True):
    """An entry for `grants` in the config."""

    name: str
    tool: str
    when: str | None = None
    commands: list[str] = []


class Proposal(Struct):
    grant: ProposedGrant
    approved: int
    """How many approvals it rests on."""
    gives_up: str


class Approved(NamedTuple):
    """A call that a person approved."""

    workflow: str | None
    command: str | None = None


def grant_for_calls(tool: str, approved: Sequence[Approved]) -> Proposal | None:
    gives_up = (
        "Nobody then checks that the user wanted a call of this tool. Planted text can cause one, choose among its "
        "grounded targets and write its other arguments. The limits of other grants for this tool no longer bind."
    )
    return _proposal(tool, approved, [], gives_up)


def grant_for_commands(tool: str, approved: Sequence[Approved]) -> Proposal | None:
    """Commands are alike if they have the same program and subcommand."""
    alike: defaultdict[tuple[str, ...], list[tuple[list[str], Approved]]] = defaultdict(list)
    for each in approved:
        if words := _words(each.command or ""):
            has_subcommand = len(words) > 1 and _SUBCOMMAND.fullmatch(words[1])
            # `python *` would cover any code, so a command without a subcommand is like only itself.
            alike[tuple(words[:2] if has_subcommand else words)].append((words, each))
    patterns, covered = [], []
    for start, group in sorted(alike.items(), key=lambda item: (-len(item[1]), item[0]))[:_MAX_COMMANDS]:
        pattern = _pattern([words for words, _ in group])
        if len(group) >= REPEATED and all(map(_PLAIN_WORD.fullmatch, start)) and len(pattern) <= _MAX_COMMAND_CHARS:
            patterns.append(pattern)
            covered += [each for _, each in group]
    gives_up = (
        "These commands then run unasked after untrusted text was read, with any arguments in place of a star. "
        "They can run code that the agent wrote, such as a test or a script."
    )
    return _proposal(tool, covered, patterns, gives_up)


def _words(command: str) -> list[str]:
    """Return the words of one simple command. Anything else has none."""
    try:
        words = [] if _SHELL_SYNTAX.search(command) else shlex.split(command)
    except ValueError:
        return []
    return [] if words and "=" in words[0] else words


def _pattern(commands: list[list[str]]) -> str:
    """Return the plain words with which all the commands begin, and a star if any goes on."""
    same = takewhile(lambda words: len({*words}) == 1 and _PLAIN_WORD.fullmatch(words[0]), zip(*commands, strict=False))
    shared = [words[0] for words in same]
    return " ".join(shared if all(words == shared for words in commands) else [*shared, "*"])


def _proposal(tool: str, approved: Sequence[Approved], commands: list[str], gives_up: str) -> Proposal | None:
    # A grant's `tool` is a glob, so such a name would cover other tools.
    if len(approved) < REPEATED or re.search(r"[*?[]", tool):
        return None
    workflows = {each.workflow for each in approved}
    workflow = workflows.pop() if len(workflows) == 1 else None
    when = f"run.workflow == {json.dumps(workflow, ensure_ascii=False)}" if workflow else None
    reach = "It applies to any agent that names this workflow." if when else "It applies to every agent and workflow."
    grant = ProposedGrant(_name(tool, commands), tool, when, commands)
    return Proposal(grant, len(approved), f"{gives_up} {reach}")


def _name(tool: str, commands: list[str]) -> str:
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", tool)[:60]
    if plain != tool:
        plain += f"_{hashlib.sha256(tool.encode()).hexdigest()[:6]}"
    return f"{plain}_commands" if commands else plain
