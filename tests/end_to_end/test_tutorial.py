"""Follows the tutorial and the README's example as they are written, but on a free port."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from support.paths import CHECKOUT
from support.process import environment, served

BLOCK = re.compile(
    r"(?:Save this as `(?P<name>[\w.]+)`(?:(?!```).)*?)?```(?P<language>\w+)\n(?P<code>.*?)```", re.DOTALL
)


def follow(text, folder):
    """Returns how many of the outputs that the text shows were seen."""
    env, printed, seen = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}, "", 0
    with ExitStack() as stack:
        for block in BLOCK.finditer(text):
            code = block["code"]
            if block["name"]:
                (folder / block["name"]).write_text(code)
            elif code.strip() == "genie serve":
                env["GENIE_URL"] = stack.enter_context(served(folder)).url
            elif block["language"] == "sh":
                if " ID" in code:
                    code = code.replace(" ID", " " + re.search(r"(?m)^(\w+) .*lee@", printed)[1])
                printed = subprocess.check_output(["bash", "-ec", code], cwd=folder, env=environment(env), text=True)
            elif block["language"] == "text":
                assert code.strip() in printed
                seen += 1
    return seen


def test_the_tutorial(tmp_path):
    assert follow((CHECKOUT / "docs/tutorial.md").read_text(), tmp_path) == 5


def test_the_example_in_the_readme(tmp_path):
    example = (CHECKOUT / "README.md").read_text().partition("\n## Stop an attack")[2].partition("\n## ")[0]
    assert follow(example, tmp_path) == 1
