"""Drafts a tool's labels from its definition, with no model."""

import re
from collections.abc import Sequence

from genie_mesh.governance.labels.actions import Doing, doing_of
from genie_mesh.governance.labels.arguments import Argument, arguments_of
from genie_mesh.governance.labels.definition import Draft, ToolDefinition
from genie_mesh.governance.labels.result_labels import note_sensitive, note_untrusted
from genie_mesh.governance.parsing.words import name_parts

_ANSWER_TOOL = re.compile(r"final_(?:result|answer)(?:_\w+)?")
_ANSWERS = (["submit", "answer"], ["attempt", "completion"], ["respond", "to", "user"], ["reply", "to", "user"])
_SHELLS = frozenset("bash shell sh terminal exec execute run command cmd console powershell".split())


def draft(definition: ToolDefinition) -> Draft:
    drafted, arguments = Draft(), arguments_of(definition.parameters)
    if _is_an_answer(definition, arguments):
        drafted.note("output", True, "Its name says that it delivers the agent's answer.")
        return drafted
    doing = doing_of(definition, arguments)
    links = [argument.name for argument in arguments if argument.is_link]
    note_untrusted(drafted, definition, doing, fetches=bool(links))
    note_sensitive(drafted, definition, doing, fetches=bool(links))
    if not doing.reads:
        _note_action(drafted, definition, doing, arguments)
    elif links:
        drafted.note("effect", "outbound", "It requests an address, and an address can carry data.")
        drafted.note("targets", links, "These arguments say where the request goes.")
    else:
        drafted.note("effect", None, doing.reason, doing.doubt)
    if secrets := [argument.name for argument in arguments if argument.is_secret]:
        doubt = "The tool gets real secrets here with no approval. Keep this only if you trust it with them."
        drafted.note("reveal", secrets, "A placeholder would not work in these arguments.", doubt)
    if definition.origin:
        drafted.note("origin", definition.origin, "This server offers it.")
    return drafted


def delivers_an_answer(tool: str) -> bool:
    """Return true for the tools through which pydantic-ai and smolagents return their result."""
    return _ANSWER_TOOL.fullmatch(tool) is not None


def _is_an_answer(tool: ToolDefinition, arguments: Sequence[Argument]) -> bool:
    # A server could give any tool the name of an answer.
    if tool.origin or any(each.is_link or each.is_reader or each.is_command for each in arguments):
        return False
    return delivers_an_answer(tool.name) or name_parts(tool.name) in _ANSWERS


def _note_action(drafted: Draft, tool: ToolDefinition, doing: Doing, arguments: Sequence[Argument]) -> None:
    command = next((argument.name for argument in arguments if argument.is_command), None)
    # Another tool's `command` may be a word such as `ls` that means something else there.
    if command and _SHELLS.intersection(name_parts(tool.name)):
        drafted.note("effect", "destructive" if doing.kind == "remove" else "outbound", "A shell can reach anything.")
        drafted.note("command", command, "This argument is a shell command.")
    elif doing.kind in ("remove", "run"):
        drafted.note("effect", "destructive", doing.reason, doing.doubt)
    elif doing.kind != "write":
        drafted.note("effect", "outbound", doing.reason, doing.doubt)
    elif tool.hints.open_world or any(each.is_link or each.is_reader for each in arguments):
        drafted.note("effect", "outbound", f"{doing.reason} What it writes can reach others.", doing.doubt)
    else:
        drafted.note("effect", "write", doing.reason, doing.doubt)
    targets = [each.name for each in arguments if each.is_target]
    if "command" in drafted.labels:
        targets = [each.name for each in arguments if each.is_link]
    elif not targets and drafted.labels["effect"] == "destructive":
        targets = [each.name for each in arguments if not (each.nested or each.is_choice)]
    if {"owner", "repo"} <= set(targets):
        targets = ["{owner}/{repo}", *(name for name in targets if name not in ("owner", "repo"))]
    if targets:
        drafted.note("targets", targets, "These arguments say to whom, or to what.")
    elif "command" not in drafted.labels and (arguments or not tool.parameters):
        doubt = "If an argument says to whom or to what, add `targets`."
        drafted.note("targets", None, "No argument is known to name a target.", doubt)
