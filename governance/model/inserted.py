"""Recognises what a coding client puts into a user message, although the user did not write it."""

_OPENINGS = (
    # The model's summary of a compacted history, in Claude Code and in Codex.
    "This session is being continued from a previous conversation",
    "Another language model started to solve this problem",
    # A file that Claude Code has read because the user named it with @.
    "<system-reminder>\nResult of calling the ",
)


def is_inserted(text: object) -> bool:
    """The protocols have no field that marks such a text, so its first words are all there is to go by."""
    return isinstance(text, str) and text.startswith(_OPENINGS)
