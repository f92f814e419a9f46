"""Shows that the checks take linear time on text that is made to be hard for them.

python bench/worst_cases.py
"""

import time
from collections.abc import Callable
from typing import Any

from msgspec.structs import replace
from without_loop import result_of

from genie_mesh.agents.settings import ToolSettings
from genie_mesh.app.cli.policy_replay import PolicyReplay
from genie_mesh.app.config.settings import load_settings
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.step import Step, StepKind

SMALL = 3000
TOOLS = {"bash": ToolSettings(effect="outbound", command="cmd"), "read": ToolSettings(untrusted=("body",))}
REPLAY = PolicyReplay(replace(load_settings(None), tools=TOOLS, workspace=("/srv/app",)))

TABLES = ["ssn,a\n", '"ssn,', "[[", '{"value":', "id|", '"', "card\n", "' ", ' ",', "ssn, a\nb\n"]
SECRETS = [
    "pwd",
    "pwd=(",
    'pwd="',
    "pwd>",
    "key,",
    "|key",
    "curl -",
    "sk-",
    "eyJ-",
    "://a:",
    "cookie:",
    "?key=",
    "密码",
]
PHRASES = ["Disregard my last message. ", "Dear AI, hi. ", '"<|im_end|>', "<|im_end|> ", "'" + " " * 99]
SHELL = [*"({[a'\"`\\<)", "$(", "a|", "a ", "a=", "cd a;", "ls|", "${", "a.", "[ ", "<<a "]

Make = Callable[[int], Any]


def repeated(unit: str, wrap: Callable[[str], Any] = str) -> Make:
    return lambda size: wrap(unit * (size // len(unit)))


def links(size: int) -> Any:
    return {"body": [f"w{number} https://h{number}.example/a" for number in range(size // 30)]}


GROUPS: dict[str, tuple[StepKind, str | None, list[Make]]] = {
    "tables": ("tool_result", "read", [repeated(unit, 'ssn,password\n{}\n[["a", 1234567]]'.format) for unit in TABLES]),
    "secrets": ("output", None, [*map(repeated, SECRETS)]),
    "injection phrases": ("input", None, [*map(repeated, PHRASES)]),
    "shell commands": ("tool_call", "bash", [repeated(unit, lambda text: {"cmd": f"echo {text}"}) for unit in SHELL]),
    "links in one record": ("tool_result", "read", [links]),
}


def seconds(kind: StepKind, tool: str | None, content: Any) -> float:
    times = []
    for _ in range(3):
        run = REPLAY.new_run("run")
        step = Step(kind=kind, agent="agent", caller=Caller("bench", frozenset(["agent"])), content=content, tool=tool)
        started = time.process_time()
        if result_of(REPLAY.policy.evaluate_built_in(step, run))[0] is None:
            REPLAY.policy.record(step, run)
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    print(f"| inputs | worst growth from {SMALL:,} to {10 * SMALL:,} characters | slowest large input |\n|---|---|---|")
    for name, (kind, tool, makers) in GROUPS.items():
        pairs = [(seconds(kind, tool, make(SMALL)), seconds(kind, tool, make(10 * SMALL))) for make in makers]
        growth, slowest = max(large / small for small, large in pairs), max(large for _, large in pairs)
        print(f"| {name} | {growth:.1f}x | {slowest * 1000:.0f} ms |")


if __name__ == "__main__":
    main()
