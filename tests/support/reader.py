"""Does what a page of the manual tells its reader to do, but on free ports."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from support.process import environment

FREE_PORTS = "--port 0 --metrics-port 0"
_FENCE = re.compile(r"^ *(```|~~~)(?P<language>[^\n]*)\n(?P<code>.*?)^ *\1", re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"(?:\w+=\S+ )*(?:genie|make|pip|python3?|curl|git|cd) \S.*")
# These are the two commands that keep running. `make` reads ARGS from the environment.
_SERVERS = {"genie serve": f"genie serve {FREE_PORTS}", "make run": f"ARGS='{FREE_PORTS}' make run"}


def blocks(text):
    """Yield each block's language, its code, and the name under which the text before it says to save it."""
    end = 0
    for block in _FENCE.finditer(text):
        name = re.search(r"Save this as `([\w.]+)`", text[end : block.start()])
        yield block["language"], block["code"], name and name[1]
        end = block.end()


def lines(code):
    return [re.sub(r" +# .*", "", line) for line in code.splitlines()]


def not_run(text):
    """Return the code and the commands in the text that `Reader.follow` would not run."""
    commands = [line for language, code, _ in blocks(text) if language == "sh" for line in lines(code)]
    missed = []
    for language, code, name in blocks(text):
        if name:
            if language == "python" and not any(f"python {name}" in command for command in commands):
                missed.append(name)
        elif language not in ("sh", "text"):
            missed.append(code)
    prose = _FENCE.sub("", text)
    mentioned = re.findall(r"`([^`]+)`", prose)
    missed += [each for each in mentioned if _COMMAND.fullmatch(each) and each not in commands]
    return missed + re.findall(r"\n\n(?: {4}|\t)(\S.*)", prose)


class Reader(ExitStack):
    """A terminal that keeps its variables and its folder from one block to the next."""

    def __init__(self, folder, home, env=None):
        super().__init__()
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        self.folder, self.env = folder, (env or environment({"PATH": path})) | {"HOME": str(home)}
        for name in ("CLAUDE_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME"):
            self.env.pop(name, None)
        self._state = home / ".terminal"
        self._state.touch()
        self.url = self.banner = self.printed = ""
        self.outputs_seen = 0

    def follow(self, text):
        for language, code, name in blocks(text):
            if name:
                (self.folder / name).write_text(code)
            elif language == "text":
                assert code.strip() in self.printed
                self.outputs_seen += 1
            else:
                assert language == "sh", f"Nothing runs this block:\n{code}"
                has_server = not _SERVERS.keys().isdisjoint(lines(code))
                for command in lines(code) if has_server else [code]:
                    self.type(command)

    def type(self, command):
        if command in _SERVERS:
            self._serve(_SERVERS[command])
            return
        if " ID" in command:
            command = command.replace(" ID", " " + re.search(r"(?m)^(\w+) .*lee@", self.printed)[1])
        if command == "make test":
            # It would run this test again.
            command += " --dry-run"
        # The pages tell the reader to give Python programs the address if the port is another.
        address = {"GENIE_URL": self.url} if "python " in command else {}
        state = shlex.quote(str(self._state))
        script = "\n".join(
            [
                f"source {state}",
                command.replace("http://127.0.0.1:8080", self.url),
                f"{{ declare -p KEY 2>/dev/null || true; printf 'cd %q' \"$PWD\"; }} > {state}",
            ]
        )
        shell = ["bash", "-e", "-o", "pipefail", "-c", script]
        self.printed = subprocess.check_output(shell, cwd=self.folder, env=self.env | address, text=True, timeout=300)

    def _serve(self, command):
        log = self.folder / "server.log"
        process = subprocess.Popen(
            ["bash", "-c", command],
            cwd=self.folder,
            env=self.env,
            stdout=subprocess.PIPE,
            stderr=self.enter_context(log.open("a")),
            text=True,
            start_new_session=True,
        )
        self.callback(_stop, process)
        self.banner = ""
        for line in process.stdout:
            self.banner += line
            if line.startswith("Open the console"):
                break
        ready = re.search(r"is ready at (\S+)", self.banner)
        assert ready, self.banner + log.read_text()
        self.url = ready[1]


def _stop(process):
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGINT)
    process.communicate(timeout=30)
