"""Adds our hooks to a client's settings and removes them, and keeps everything else."""

import json
import os
import re
import shlex
import sys
import sysconfig
import tempfile
from copy import deepcopy
from pathlib import Path
from typing import Any

from genie_mesh.app.hook_command.clients import CLIENT_TIMEOUT_S, CLIENTS
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import read_text

_STRING_OR_COMMENT = re.compile(r'"(?:[^"\\]|\\.)*"|(//|/\*)')


def path_of(client: str) -> Path:
    moved = os.environ.get({"claude-code": "CLAUDE_CONFIG_DIR", "codex": "CODEX_HOME"}.get(client, ""))
    home = (client == "gemini-cli" and os.environ.get("GEMINI_CLI_HOME")) or Path.home()
    return Path(moved or Path(home, CLIENTS[client].folder), CLIENTS[client].file)


def entries(client: str, wait_s: int) -> dict[str, dict[str, Any]]:
    """Return our entry for each event."""
    script = Path(sysconfig.get_path("scripts"), "genie")
    # Without -P, Python would import modules from the folder that the agent writes to.
    program = [str(script)] if script.exists() else [sys.executable, "-P", "-m", "genie_mesh.app"]
    command = shlex.join([*program, "hook", client, *(["--wait", str(wait_s)] if wait_s else [])])
    known = CLIENTS[client]
    hook = {"type": "command", "command": command, "timeout": (CLIENT_TIMEOUT_S + wait_s) * known.ticks_per_s}
    # If the program is gone or crashes, its exit code would let the tool run.
    blocking = hook | {"command": f"{command} || exit 2"}
    return {
        event: {"hooks": [blocking if event in known.decided else hook]} for event in known.decided + known.reported
    }


class SettingsFile:
    def __init__(self, path: Path, client: str) -> None:
        self._path = path
        self._ours = re.compile(rf"genie(?:_mesh\.app)?'? hook {client}(?: --wait \d+)?(?: \|\| exit 2)?$")
        text = read_text(path) if path.exists() else ""
        self._indent = indented[1] if (indented := re.search(r'\n([ \t]+)"', text)) else "  "
        self.settings = self._parsed(text) if text.strip() else {}
        self._before = deepcopy(self.settings)

    def set_hooks(self, wanted: dict[str, dict[str, Any]]) -> bool:
        """Make `wanted` our only entries. Return true if the file had to change."""
        hooks = self.settings.get("hooks", {})
        for event in dict.fromkeys([*hooks, *wanted]):
            groups = hooks.get(event, [])
            if not isinstance(groups, list):
                if event in wanted:
                    raise self._refused(f"`hooks.{event}` must be a list")
                continue
            others = [kept for group in groups if (kept := self._without_ours(group)) is not None]
            # Codex trusts a hook by its place in the list, so one that is right stays where it is.
            if event in wanted and [group for group in groups if group not in others] == [wanted[event]]:
                continue
            hooks[event] = [*others, wanted[event]] if event in wanted else others
            if groups and not hooks[event]:
                del hooks[event]
        if hooks:
            self.settings["hooks"] = hooks
        elif self._before.get("hooks"):
            del self.settings["hooks"]
        return self.settings != self._before

    def save(self) -> None:
        text = json.dumps(self.settings, indent=self._indent, ensure_ascii=False) + "\n"
        write_atomically(self._path, text, self._path.stat().st_mode & 0o777 if self._path.exists() else 0o600)

    def _without_ours(self, group: Any) -> Any:
        if not (isinstance(group, dict) and isinstance(hooks := group.get("hooks"), list) and hooks):
            return group
        kept = [hook for hook in hooks if not (isinstance(hook, dict) and self._ours.search(str(hook.get("command"))))]
        return group | {"hooks": kept} if kept else None

    def _parsed(self, text: str) -> dict[str, Any]:
        try:
            settings = json.loads(text, object_pairs_hook=self._without_repeats)
        except json.JSONDecodeError as error:
            if comment := next((found for found in _STRING_OR_COMMENT.finditer(text) if found[1]), None):
                line = text.count("\n", 0, comment.start()) + 1
                raise self._refused(f"line {line} has a comment, which rewriting the file would lose") from None
            raise self._refused(f"line {error.lineno} is not valid JSON ({error.msg})") from None
        except RecursionError:
            raise self._refused("it is nested too deeply") from None
        if not (isinstance(settings, dict) and isinstance(settings.get("hooks", {}), dict)):
            raise self._refused("the settings, and `hooks` in them, must be JSON objects")
        return settings

    def _without_repeats(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise self._refused(f"the key {key!r} appears twice, and rewriting the file would lose one")
            found[key] = value
        return found

    def _refused(self, why: str) -> InvalidInput:
        advice = "Correct that, or edit the file by hand: `genie hook install --print` shows the entries."
        return InvalidInput(f"{self._path} was not changed: {why}. {advice}")


def write_atomically(path: Path, text: str, mode: int) -> None:
    """Write so that no client sees half a file. A symbolic link, as dotfile managers make, stays a link."""
    path = path.resolve()
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor, name = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8", errors="backslashreplace") as file:
                file.write(text)
                file.flush()
                os.fchmod(descriptor, mode)
                os.fsync(descriptor)
            Path(name).replace(path)
        finally:
            Path(name).unlink(missing_ok=True)
    except OSError as error:
        raise InvalidInput(f"{path} cannot be written: {error.strerror}.") from None
