"""Tells whether a call reads inside the workspace, since that decides which placeholders may be written back there."""

from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.model.action import Action
from genie_mesh.governance.model.calls import Place
from genie_mesh.governance.parsing.words import name_parts

_PATH_NAMES = frozenset("path filepath file filename dir directory folder".split())


def place_of(action: Action, workspace: Workspace) -> Place:
    if action.contained:
        return "inside"
    # A tool that is trusted and sensitive reads a store of secrets or records, and not files that others can write.
    if action.acts or (action.labels.sensitive and not action.labels.untrusted):
        return "outside"
    paths = [each.text for each in action.payload if not _PATH_NAMES.isdisjoint(name_parts(each.name)[-1:])]
    if not paths:
        # It may be a subagent's report, unless there is no argument that could have asked for one.
        return "unknown" if action.payload else "inside"
    return "inside" if all(map(workspace.contains, paths)) else "outside"
