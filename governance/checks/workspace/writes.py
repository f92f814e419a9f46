"""Decides whether a path may be written, which is stricter than whether it may be read."""

import os
import posixpath
import re

from genie_mesh.governance.checks.workspace.paths import Workspace
from genie_mesh.governance.checks.workspace.protected import is_read_only

# In plan mode, Claude Code and Gemini CLI keep the plan in the user's home folder.
_PLAN = re.compile(
    r"(?:/root|/Users/\w[\w.-]*|(?:/\w[\w.-]*)*/home(?:/\w[\w.-]*)?)"
    r"/(?:\.claude|\.gemini/tmp(?:/[\w-]+){1,2})/plans/[\w-]+\.md"
)


def may_write(workspace: Workspace, path: str, cwd: str | None = None) -> bool:
    if not workspace.contains(path, cwd):
        return False
    normal = workspace.normalise(path, cwd)
    as_written = posixpath.join(workspace.normalise(".", cwd), path)
    return not any(map(is_read_only, {normal, os.path.realpath(normal), os.path.realpath(as_written)}))


def is_a_plan(path: str) -> bool:
    return bool(_PLAN.fullmatch(path) and _PLAN.fullmatch(os.path.realpath(path))) and not is_read_only(path)
