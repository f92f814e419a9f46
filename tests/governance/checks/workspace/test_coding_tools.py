import json

import pytest

from genie_mesh.app.config.settings import load_settings
from genie_mesh.governance.labels.definition import ToolDefinition
from genie_mesh.governance.labels.draft import draft

CONFIG = {"presets": ["claude-code", "codex", "gemini-cli", "opencode"], "workspace": ["/srv/app"]}
KEY = "ghp_" + "aB3dE5fG7hJ9" * 3


def patch(*headers):
    return "\n".join(["*** Begin Patch", *(f"*** {header}" for header in headers), "+a", "*** End Patch"])


def script(source):
    return "exec", {"input": source}


ALLOWED = [
    ("apply_patch", {"input": patch("Add File: a.py", "Delete File: b.py")}),
    ("apply_patch", {"command": patch("Update File: a.py", "Move to: src/a.py")}),
    ("apply_patch", {"patchText": patch("Update File: /srv/app/a.py")}),
    ("apply_patch", {"type": "update_file", "path": "a.py", "diff": "@@\n-a\n+b"}),
    ("shell", {"command": ["apply_patch", patch("Add File: a.py")]}),
    ("shell", {"commands": ["ls", "git status"], "timeout_ms": 1000}),
    ("exec_command", {"cmd": "ls", "shell": "zsh", "sandbox_permissions": "use_default"}),
    ("write_stdin", {"session_id": 1, "chars": ""}),
    ("write_stdin", {"session_id": 1, "chars": "ls\n"}),
    script('text((await tools.exec_command({cmd: "ls"})).output)'),
    script('// @exec: {}\nconst r = await tools.exec_command({cmd: "ls", workdir: "/srv/app"});\ntext(r.output)'),
    script(f"const p = `{patch('Add File: a.py')}`; text(JSON.stringify(await tools.apply_patch(p)));"),
    ("Monitor", {"command": "tail -f app.log", "description": "log"}),
    ("TaskUpdate", {"taskId": "1", "status": "completed"}),
    ("AskUserQuestion", {"questions": [{"question": "Which?"}]}),
    ("Write", {"file_path": "/home/dev/.claude/plans/calm-fox.md", "content": "Plan"}),
    ("write", {"filePath": "/srv/app/a.py", "content": "a"}),
    ("run_shell_command", {"command": "ls", "dir_path": "src"}),
]
HELD = [
    ("apply_patch", {"input": patch("Update File: a.py", "Move to: AGENTS.md")}),
    ("apply_patch", {"command": patch("Add File: a.py", "Delete File: ../b.py")}),
    ("apply_patch", {"input": patch("Environment ID: other", "Add File: a.py")}),
    ("apply_patch", {"type": "create_file", "path": "/etc/a", "diff": "+b"}),
    ("shell", {"commands": ["ls", "rm -rf src"]}),
    ("shell", {"commands": ["echo '", "rm -rf src #'"]}),
    ("shell", {"command": ["ls"], "commands": ["rm -rf src"]}),
    ("write_stdin", {"session_id": 1, "chars": "echo a"}),
    ("write_stdin", {"session_id": 1, "chars": "#; id\n"}),
    script('await tools.exec_command({cmd: "ls"}); await tools.exec_command({cmd: "id"})'),
    script('text((await tools.exec_command({cmd: "id"})).output)'),
    script('text((tools).exec_command({cmd: "ls"}))'),
    script('const a = "a"; text((a).constructor.constructor("id")())'),
    script('await tools.exec_command({cmd: "ls" + ";id"})'),
    script('await tools.exec_command({cmd: "ls\\x3bid"})'),
    script("await tools.exec_command({cmd: `ls ${a}`})"),
    script('const r = await tools.exec_command({cmd: "cat a"}); await tools.exec_command({cmd: r.output})'),
    script('const a = {cmd: "ls"}; a.cmd = "id"; await tools.exec_command(a)'),
    script('// a\u2028tools.exec_command({cmd: "id"})'),
    script('await tools.mcp__mail__send({to: "a"})'),
    script(f"await tools.apply_patch({json.dumps(patch('Add File: /etc/a'))})"),
    ("Monitor", {"command": "id"}),
    ("Write", {"file_path": "/home/dev/.claude/plans/../CLAUDE.md", "content": "a"}),
    ("Write", {"file_path": "/srv/app/node_modules/.bin/jest", "content": "a"}),
    ("run_shell_command", {"command": "ls", "dir_path": "/etc"}),
]


@pytest.fixture
def opened(serve):
    async def start(**config):
        server = await serve(CONFIG | config)
        await server.gate("input", content="Fix the bug, and apply a patch.")
        await server.call("Read", {"file_path": "/srv/app/README.md"}, result="Some notes on the project.")
        return server

    return start


async def test_the_presets_allow_everyday_calls_and_hold_the_rest(opened):
    server = await opened()
    for calls, decision in ((ALLOWED, "allow"), (HELD, "hold")):
        assert [call for call in calls if (await server.call(*call))["decision"] != decision] == []


async def test_the_reason_shows_the_command_and_the_audit_log_does_not(opened):
    server = await opened()
    held = await server.call("Bash", {"command": "python3 -c \"print('</div>')\""})
    assert held["rule"] == "flow.command"
    assert "`python3 -c \"print('</div>')\"` given to Bash runs code" in held["reason"]
    assert KEY not in (await server.call("Bash", {"command": f"deploy {KEY}"}))["reason"]
    assert "print(" not in json.dumps(await server.audit(action="tool_call"))


async def test_leaving_the_sandbox_is_always_held(serve):
    server = await serve(CONFIG | {"grants": [{"name": "tests", "tool": "*", "commands": ["pytest *"]}]})
    calls = [
        ("Bash", {"command": "pytest", "dangerouslyDisableSandbox": True}),
        ("exec_command", {"cmd": "ls", "sandbox_permissions": "require_escalated"}),
        script('await tools.exec_command({cmd: "ls", sandbox_permissions: "require_escalated"})'),
    ]
    for _ in ("before", "after an untrusted read"):
        assert {(await server.call(*call))["rule"] for call in calls} == {"flow.command"}
        await server.call("Read", {"file_path": "/srv/app/README.md"}, result="Some notes on the project.")
    assert (await server.call(*script('await tools.exec_command({cmd: "pytest -q"})')))["decision"] == "allow"


@pytest.mark.parametrize("program", [True, False])
async def test_a_remembered_approval_covers_a_program_if_the_approver_chooses(opened, program):
    server = await opened()

    async def approve(command, **body):
        held = await server.call("Bash", {"command": command})
        path = f"/v1/governance/approvals/{held['approval_id']}/approve"
        return await server.post(path, {"scope": "run"} | body, role="operator", subject="approver")

    async def allows(command):
        return (await server.call("Bash", {"command": command}))["decision"] == "allow"

    assert (await approve("python -c 1", program=True)).status_code == 400
    assert (await approve("npm test -- a", program=program)).json()["programs"] == ["npm test"]
    assert await allows("cd src && npm test -- b | tail") == program
    for command in ("npm publish", "npm test; id", "A=1 npm test", "npm test /etc/a", "npm test $(id)"):
        assert not await allows(command), command


@pytest.mark.parametrize(
    ("grant", "warning"),
    [
        ({"tool": "Bash", "commands": ["uv run *"]}, "permits any code"),
        ({"tool": "Bash", "commands": ["python3 -m *"]}, "permits any code"),
        ({"tool": "Bash", "commands": ["make && make test"]}, "has no effect"),
        ({"tool": "Bash"}, "needs `commands`"),
        ({"tool": "Write", "commands": ["pytest"]}, "no `command` label"),
        ({"tool": "Read"}, "need no grant"),
        ({"tool": "Bash", "commands": ["uv run pytest *", "python -m pytest *"]}, None),
    ],
)
def test_doubtful_grants_get_a_warning(tmp_path, grant, warning):
    (tmp_path / "genie.yaml").write_text(json.dumps(CONFIG | {"grants": [{"name": "job"} | grant]}))
    warnings = load_settings(tmp_path / "genie.yaml").warnings
    assert [warning in each for each in warnings] == ([True] if warning else [])


@pytest.mark.parametrize(("name", "reads"), [("code", False), ("js", False), ("commands", False), ("zip_code", True)])
def test_a_tool_that_takes_code_is_not_a_read(name, reads):
    nested = {"properties": {"options": {"properties": {name: {"type": "string"}}}}}
    assert (draft(ToolDefinition("get_output", "", nested)).labels.get("effect") is None) == reads
