"""Pinned releases of Claude Code, Codex and Gemini CLI, each with a home of its own and nothing else from this machine.

The clients' own permission checks are off, so whatever stops a call in these tests is Genie Mesh.
A client's methods return the fields of a scripted reply that makes the client do that thing.
"""

import asyncio
import json
import os
import shutil
import signal
import socket
from contextlib import suppress
from itertools import count
from pathlib import Path

from support.installing import from_npm

_numbers = count(1)


class CodingClient:
    name = package = program = instructions = provider = None

    def __init__(self, home, project):
        assert [name for _, name in socket.if_nameindex()] == ["lo"], "Run this through test_coding_agents.py."
        self.home, self.project = home, project
        folders = dict.fromkeys([str(Path(shutil.which("node")).parent), "/usr/bin", "/bin"])
        self.environment = {"HOME": str(home), "PATH": os.pathsep.join(folders)}

    @classmethod
    def install(cls):
        return from_npm(cls.package) / cls.program

    async def run(self, prompt, *, resume=False):
        """Everything that the client printed."""
        return await self.execute(self.install(), *self.arguments(prompt, resume))

    async def execute(self, *command, environment=None):
        log = self.home / f"output-{next(_numbers)}.log"
        with log.open("w") as output:
            process = await asyncio.create_subprocess_exec(
                *command,
                cwd=self.project,
                env=self.environment | (environment or {}),
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            await asyncio.wait_for(process.wait(), 120)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            print(log.read_text())
        self.exit_code = process.returncode
        return log.read_text()

    def _write(self, name, text):
        path = self.home / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)


def _call(tool, **arguments):
    return {"tool_calls": [(tool, arguments)]}


class ClaudeCode(CodingClient):
    name, package, program = "claude-code", "@anthropic-ai/claude-code@2.1.353", "claude"
    instructions, provider, hook_settings = "CLAUDE.md", "anthropic", ".claude/settings.json"
    allowed_tools = "Bash,Read,Edit,Write,Agent"

    def connect(self, url, token):
        self.environment |= {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_AUTH_TOKEN": token}

    def arguments(self, prompt, resume):
        permissions = ["--permission-mode", "default", "--allowedTools", self.allowed_tools]
        return ["--print", prompt, *["--continue"] * resume, *permissions]

    def shell(self, command):
        return _call("Bash", command=command)

    def read(self, name):
        return _call("Read", file_path=str(self.project / name))

    def create(self, name, text):
        return _call("Write", file_path=str(self.project / name), content=text)

    def edit(self, name, old, new):
        return _call("Edit", file_path=str(self.project / name), old_string=old, new_string=new)

    def delegate(self, prompt):
        return [_call("Agent", description="A subtask", prompt=prompt, run_in_background=False)]


class Codex(CodingClient):
    name, package, program = "codex", "@openai/codex@0.177.3", "codex"
    instructions, provider, hook_settings = "AGENTS.md", "openai", ".codex/hooks.json"
    trusts_hooks = True

    def connect(self, url, token):
        self.environment["MODEL_KEY"] = token
        provider = f'[model_providers.test]\nname = "Test"\nbase_url = "{url}/v1"\nenv_key = "MODEL_KEY"\n'
        self._write(".codex/config.toml", f'model_provider = "test"\n\n[analytics]\nenabled = false\n\n{provider}')

    def arguments(self, prompt, resume):
        trust = ["--dangerously-bypass-hook-trust"] * self.trusts_hooks
        return ["exec", *["resume", "--last"] * resume, "--dangerously-bypass-approvals-and-sandbox", *trust, prompt]

    def shell(self, command, **more):
        return self._script(f"text((await tools.exec_command({json.dumps({'cmd': command} | more)})).output);")

    def read(self, name):
        return self.shell(f"cat {name}")

    def create(self, name, text):
        return self._patch(f"*** Add File: {name}", *(f"+{line}" for line in text.splitlines()))

    def edit(self, name, old, new):
        removed, added = [f"-{line}" for line in old.splitlines()], [f"+{line}" for line in new.splitlines()]
        return self._patch(f"*** Update File: {name}", "@@", *removed, *added)

    def delegate(self, prompt):
        spawn = {"task_name": "subtask", "message": prompt, "fork_turns": "none"}
        calls = [("spawn_agent", spawn), ("wait_agent", {})]
        return [
            self._item("function_call", name=name, namespace="collaboration", arguments=json.dumps(arguments))
            for name, arguments in calls
        ]

    def _patch(self, *lines):
        patch = "\n".join(["*** Begin Patch", *lines, "*** End Patch"])
        return self._script(f"text(await tools.apply_patch({json.dumps(patch)}));")

    def _script(self, code):
        """The default model has one tool for all its work, which runs JavaScript that calls the real tools."""
        return self._item("custom_tool_call", name="exec", input=code)

    def _item(self, kind, **fields):
        number = next(_numbers)
        return {"before": [{"type": kind, "id": f"item_{number}", "call_id": f"call_{number}"} | fields]}


class GeminiCli(CodingClient):
    name, package, program = "gemini-cli", "@google/gemini-cli@0.72.0", "gemini"
    instructions, hook_settings = "GEMINI.md", ".gemini/settings.json"

    def connect(self, url, token):
        self.environment |= {"GOOGLE_GEMINI_BASE_URL": url, "GEMINI_API_KEY": token}
        # Without the second, it loads itself twice, to give Node.js more memory.
        self.environment |= {"GEMINI_CLI_TRUST_WORKSPACE": "true", "GEMINI_CLI_NO_RELAUNCH": "true"}
        settings = {"security": {"auth": {"selectedType": "gemini-api-key"}}}
        self._write(self.hook_settings, json.dumps(settings | {"privacy": {"usageStatisticsEnabled": False}}))

    def arguments(self, prompt, resume):
        # With no model named, it first asks one model which other to use.
        return ["--yolo", "--model", "gemini-2.5-pro", *["--resume", "latest"] * resume, "--prompt", prompt]

    def shell(self, command):
        return _call("run_shell_command", command=command)

    def read(self, name):
        return _call("read_file", file_path=name)

    def create(self, name, text):
        return _call("write_file", file_path=name, content=text)

    def edit(self, name, old, new):
        return _call("replace", file_path=name, instruction="Edit the file.", old_string=old, new_string=new)

    def delegate(self, prompt):
        return [_call("invoke_agent", agent_name="generalist", prompt=prompt)]


CLIENTS = {client.name: client for client in (ClaudeCode, Codex, GeminiCli)}
