"""Recognises text in a user's message that a client or a framework put there. These lists only make text untrusted."""

import re
from collections.abc import Sequence
from typing import Any

from genie_mesh.core.json_value import string_values
from genie_mesh.core.slices import paced

_OPENINGS = (
    # The model's summary of a compacted history, in Claude Code and in Codex.
    "This session is being continued from a previous conversation",
    "Another language model started to solve this problem",
    # A file that Claude Code has read because the user named it with @.
    "<system-reminder>\nResult of calling the ",
)
_FILE_OPENINGS = ("# AGENTS.md instructions", "Base directory for this skill:", "This is the Gemini CLI.")
_TAGS = (
    "system-reminder|task-notification|local-command-stdout|local-command-stderr|bash-stdout|bash-stderr|ide_selection"
    "|ide_opened_file|teammate-message|user_instructions|environment_context|environment_details|subagent_notification"
    "|skill|user_shell_command|session_context|hook_context|file_content|folder_content|url_content|attached_files"
)
_OPENING_TAG = re.compile(rf"<(?:{_TAGS})[\s>]")
_UP_TO_THE_LAST_CLOSING_TAG = re.compile(rf".*</(?:{_TAGS})>", re.DOTALL)
_RESULT_OPENING = re.compile(
    r"(?:call id: \S*\s+)?(?:observation:|error:\n|tool response:|<tool_response>|<tool_result|<function_results>"
    r"|execution result of |\[\w+[^\n]{0,300}\] result:)",
    re.IGNORECASE,
)


def is_inserted(text: object) -> bool:
    """Return true for a summary or a file that stands in a message of its own. Only its first words show that."""
    return isinstance(text, str) and text.startswith(_OPENINGS)


def is_tool_result(content: Any, more_openings: Sequence[str] = ()) -> bool:
    """Return true if a message from the user is really a tool's result, as some frameworks send them."""
    openings = tuple(map(str.lower, more_openings))
    for text in string_values(content):
        start = text[:1000].lstrip() or text.lstrip()
        if _RESULT_OPENING.match(start) or (openings and start.lower().startswith(openings)):
            return True
    return False


def without_inserted(content: Any) -> tuple[Any, list[str]]:
    """Return the user's own part of a message, and the texts that were inserted into it."""
    inserted: list[str] = []

    def own(value: Any) -> Any:
        if isinstance(value, list):
            return [*map(own, paced(value))]
        if isinstance(value, dict):
            return dict(zip(value, map(own, paced([*value.values()])), strict=True))
        if not isinstance(value, str) or (span := _inserted_span(value)) is None:
            return value
        inserted.append(value[span[0] : span[1]])
        return f"{value[: span[0]]}\n{value[span[1] :]}"

    return own(content), inserted


def _inserted_span(text: str) -> tuple[int, int] | None:
    if text.lstrip().startswith((*_OPENINGS, *_FILE_OPENINGS)):
        return 0, len(text)
    if (opening := _OPENING_TAG.search(text)) is None:
        return None
    # The inserted text may hold a closing tag of its own, so only the last one ends it.
    closing = _UP_TO_THE_LAST_CLOSING_TAG.match(text, opening.start())
    return opening.start(), closing.end() if closing else len(text)
