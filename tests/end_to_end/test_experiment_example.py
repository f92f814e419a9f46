"""Runs the example in docs/testing.md as it is written."""

import asyncio
import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

from support.chat import user
from support.models import MODEL
from support.paths import CHECKOUT
from support.process import environment

RELEASED = "Returns: 30 days. Delivery: DHL, 3 days, 4 euros. Warranty: 2 years. The hotline opens at 8:00."
PROPOSED = "Be brief."


async def test_a_bad_proxied_run_becomes_a_failing_comparison_in_five_commands(serve, model, tmp_path):
    example = (CHECKOUT / "docs/testing.md").read_text().partition("\n## From a bad run")[2].partition("\n## ")[0]
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", example, re.DOTALL))
    for name, text in {"questions.csv": blocks["csv"], "released.txt": RELEASED, "proposed.txt": PROPOSED}.items():
        (tmp_path / name).write_text(text)
    # This model knows only what its system prompt says.
    model.always(lambda request: request["messages"][0]["content"])
    server = await serve({"capture": "full", "llm": {"providers": [model.openai]}})
    chat = {"model": MODEL, "messages": [{"role": "system", "content": PROPOSED}, user("When can I return my shoes?")]}
    bad = await server.post("/v1/chat/completions", chat, role="agent", headers={"X-Genie-Run": "ticket-41"})
    assert "30 days" not in bad.json()["choices"][0]["message"]["content"]

    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    job = {"PATH": path, "GENIE_URL": server.url, "GENIE_TOKEN": server.token("operator"), "MODEL": MODEL, "BUILD": "7"}
    options = {"cwd": tmp_path, "env": environment(job), "capture_output": True, "text": True, "timeout": 120}
    done = await asyncio.to_thread(subprocess.run, ["bash", "-ec", blocks["sh"]], **options)

    assert len(blocks["sh"].splitlines()) == 5
    assert done.returncode == 1, done.stderr
    assert done.stdout.endswith(blocks["text"]), done.stdout + done.stderr
    assert ElementTree.parse(tmp_path / "comparison.xml").find(".//testcase[@name='expected']/failure") is not None
