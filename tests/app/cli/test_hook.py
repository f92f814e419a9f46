import asyncio
import io
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jwt
import pytest

from genie_mesh.app.hook_command.clients import CLIENTS, saved_path
from genie_mesh.app.hook_command.forwarding import relay
from genie_mesh.app.hook_command.settings_file import path_of

EVENT = {"session_id": "s", "cwd": "/srv/app", "hook_event_name": "PreToolUse", "permission_mode": "default"}
CALL = EVENT | {"tool_name": "Bash", "tool_input": {"command": "make déploy"}}
THEIRS = {"model": "café", "hooks": {"PreToolUse": [{"matcher": "Bash", "hooks": [{"command": "mine"}]}]}}


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "my home"))
    for name in ("CLAUDE_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME", "GENIE_URL", "GENIE_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture
def closed_url():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


@pytest.fixture
def hook(monkeypatch, capsys):
    async def run(url, event=CALL, client="claude-code", token="t", **options):
        data = event if isinstance(event, bytes) else json.dumps(event).encode()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
        monkeypatch.setenv("GENIE_URL", url)
        monkeypatch.setenv("GENIE_TOKEN", token)
        return await asyncio.to_thread(relay, client, **options), *capsys.readouterr()

    return run


def write_settings(client, data):
    path = path_of(client)
    path.parent.mkdir(parents=True)
    path.write_bytes(data)
    return path


async def test_the_installed_command_asks_the_server_whatever_the_proxy(serve, genie, closed_url):
    server = await serve({"presets": ["claude-code"], "approvals": {"user_decides": ["flow.*"]}})
    done = await asyncio.to_thread(genie, "hook", "install", "claude-code", "--url", server.url, "--data-dir", "data")
    assert done.exit_code == 0, done.output
    lacks = [name for name in ("presets:", "workspace:", "user_decides:", "grants:") if name in done.output]
    assert lacks == ["workspace:", "grants:"]
    assert Path(saved_path("claude-code")).stat().st_mode & 0o777 == 0o600
    command = json.loads(path_of("claude-code").read_text())["hooks"]["PreToolUse"][0]["hooks"][0]["command"]
    env = os.environ | {"HTTP_PROXY": closed_url, "http_proxy": closed_url, "NO_PROXY": "", "no_proxy": ""}
    ran = await asyncio.to_thread(
        subprocess.run, ["/bin/sh", "-c", command], input=json.dumps(CALL).encode(), env=env, capture_output=True
    )
    assert json.loads(ran.stdout)["hookSpecificOutput"]["permissionDecision"] == "ask", ran.stderr


async def test_a_grant_for_another_clients_shell_tool_does_not_count(serve):
    grant = {"name": "tests", "tool": "Bash", "commands": ["pytest *"]}
    server = await serve({"presets": ["claude-code", "gemini-cli"], "workspace": ["/srv/app"], "grants": [grant]})
    assert "grants:" not in str(await server.read("/v1/hooks/claude-code"))
    assert "name: gemini-cli-tests, tool: run_shell_command" in str(await server.read("/v1/hooks/gemini-cli"))


def test_a_hook_imports_nothing_slow():
    command = [sys.executable, "-P", "-X", "importtime", "-m", "genie_mesh.app", "hook", "codex"]
    ran = subprocess.run(command, input="", capture_output=True, text=True, check=False)
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert (ran.returncode, "http.client" in imported) == (2, True)
    assert imported.isdisjoint({"click", "msgspec", "asyncio", "genie_mesh.core"})


async def test_a_step_is_blocked_without_a_decision(server, hook, closed_url):
    for arguments, reason in [
        ((closed_url,), "cannot be reached"),
        ((server.url,), "refused the token"),
        ((server.url, b"{"), "cannot be read as JSON"),
        ((server.url, b"[]"), "not a JSON object"),
        ((server.url, EVENT, "codex", server.token("agent")), "tool_name"),
        ((server.url, CALL, "codex", ""), "no token"),
        (("localhost:1",), "must start with http"),
    ]:
        code, out, error = await hook(*arguments)
        assert (code, out, reason in error) == (2, "", True), error


@pytest.mark.parametrize(
    "body",
    [
        None,
        "<html>",
        "[]",
        '{"ok": true}',
        '{"hookSpecificOutput": {"hookEventName": "PreToolUse", "permissionDecision": "ask"}}',
    ],
)
async def test_a_slow_or_senseless_server_blocks(hook, body):
    finished = asyncio.Event()

    async def answer(_reader, writer):
        if body is not None:
            writer.write(f"HTTP/1.1 200 OK\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode())
        await finished.wait()
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as listening:
        url = f"http://127.0.0.1:{listening.sockets[0].getsockname()[1]}"
        code, out, error = await hook(url, client="codex", deadline_s=20 if body else 0.2)
        finished.set()
    assert (code, out, " within " in error) == (2, "", body is None)


async def test_the_end_of_a_turn_is_never_blocked(hook, closed_url):
    code, out, _ = await hook(closed_url, EVENT | {"hook_event_name": "Stop"})
    assert (code, [*json.loads(out)]) == (0, ["systemMessage"])


async def test_the_saved_token_goes_to_no_other_server(genie, hook, closed_url):
    genie("hook", "install", "claude-code", "--url", closed_url, "--token", "t")
    assert "no token" in (await hook(closed_url + "/other", token=""))[2]


@pytest.mark.parametrize("client", CLIENTS)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_install_and_uninstall_keep_everything_else(genie, closed_url, client, encoding):
    path = write_settings(client, json.dumps(THEIRS, ensure_ascii=False).encode(encoding))
    assert ("trust" in genie("hook", "install", client, "--url", closed_url, "--token", "t").output) == (
        client == "codex"
    )
    first = path.read_bytes()
    assert "already" in genie("hook", "install", client).output
    assert path.read_bytes() == first
    genie("hook", "install", client, "--wait", 30)
    assert path.read_text().count(f"hook {client} --wait 30") == first.count(f"hook {client}".encode()) > 0
    assert genie("hook", "uninstall", client).exit_code == 0
    assert json.loads(path.read_text()) == THEIRS
    assert not Path(saved_path(client)).exists()


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b'{"url": "http://a",\n// mine\n"a": 1}', "line 2 has a comment"),
        (b'{"a": 1,}', "not valid JSON"),
        (b'{"a": 1, "a": 2}', "appears twice"),
        (b'{"a": "caf\xe9"}', "UTF-8"),
        (b'{"hooks": []}', "must be JSON objects"),
        (b'{"hooks": {"BeforeTool": 1}}', "must be a list"),
    ],
)
def test_settings_that_cannot_be_kept_are_left_alone(genie, closed_url, data, reason):
    path = write_settings("gemini-cli", data)
    done = genie("hook", "install", "gemini-cli", "--url", closed_url, "--token", "t")
    assert (done.exit_code, reason in done.output, path.read_bytes()) == (2, True, data)


def test_install_works_for_a_user_that_the_system_has_no_name_for(genie, closed_url, monkeypatch):
    def unnamed():
        raise KeyError("getpwuid(): uid not found: 10001")

    genie("token", "--sub", "makes-the-key", "--role", "agent")
    monkeypatch.setattr("getpass.getuser", unnamed)
    done = genie("hook", "install", "codex", "--url", closed_url)
    assert done.exit_code == 0, done.output
    token = json.loads(Path(saved_path("codex")).read_text())["token"]
    assert jwt.decode(token, options={"verify_signature": False})["sub"] == "hook"
