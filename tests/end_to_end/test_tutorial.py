"""Follows the README, the tutorial and the guides as they are written."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import httpx
import pytest

from support.paths import CHECKOUT
from support.reader import Reader, blocks, lines, not_run

README = (CHECKOUT / "README.md").read_text()
TUTORIAL = (CHECKOUT / "docs/tutorial.md").read_text()
INSTALL, _, EXAMPLE = README.partition("\n## ")
# With these, pip builds and installs Genie Mesh alone, and needs no network.
OFFLINE = {"PIP_NO_INDEX": "1", "PIP_NO_DEPS": "1", "PIP_NO_BUILD_ISOLATION": "0", "PIP_CONFIG_FILE": os.devnull}


def section(page, heading):
    return (CHECKOUT / f"docs/{page}.md").read_text().split(f"\n## {heading}\n")[1].partition("\n## ")[0]


def virtual_environment(folder):
    """Make one that has no Genie Mesh, and that borrows every other package from this one."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    [site] = folder.glob("lib/*/site-packages")
    for package in Path(sysconfig.get_path("purelib")).iterdir():
        if "genie" not in package.name and package.name != "__pycache__":
            (site / package.name).symlink_to(package)
    (folder / "bin/pip").write_text(f'#!/bin/sh\nexec "{folder}/bin/python" -m pip "$@"\n')
    (folder / "bin/pip").chmod(0o755)
    return folder / "bin"


def suggestions(banner):
    return [command.strip() for command in re.findall(r"(?m)(?:^  .*\n)+", banner)]


@pytest.fixture
def reader(tmp_path):
    (tmp_path / "server").mkdir()
    with Reader(tmp_path / "server", home=tmp_path) as reader:
        yield reader


@pytest.mark.parametrize("page", [README, TUTORIAL], ids=["readme", "tutorial"])
def test_no_command_is_left_out_of_the_tests(page):
    assert not_run(page) == []


@pytest.mark.parametrize(
    "addition",
    [
        "```bash\ngenie init\n```",
        "```\ngenie init\n```",
        "~~~console\n$ genie init\n~~~",
        "    genie init",
        "Then run `genie init`.",
        "```python\nprint(1)\n```",
        "Save this as `unused.py`.\n\n```python\nprint(1)\n```",
    ],
)
def test_a_command_that_no_test_runs_is_noticed(addition):
    assert len(not_run(f"{TUTORIAL}\n{addition}\n")) == 1


def test_the_readme_from_a_fresh_clone(tmp_path):
    """No dependency is downloaded, and `make test` is only a dry run."""
    ignored = shutil.ignore_patterns(".*", "build", "*.egg-info", "__pycache__")
    clone = shutil.copytree(CHECKOUT, tmp_path / "clone", symlinks=True, ignore=ignored)
    virtual_environment(clone / ".venv")
    env = OFFLINE | {"PATH": f"{virtual_environment(tmp_path / 'venv')}{os.pathsep}{os.defpath}"}
    with Reader(clone, home=tmp_path, env=env) as reader:
        reader.follow(INSTALL)
        assert ".venv/bin/pytest" in reader.printed
        assert httpx.get(f"{reader.url}/readyz", trust_env=False).status_code == 200

    (empty := tmp_path / "empty").mkdir()
    with Reader(empty, home=empty, env=env) as reader:
        reader.follow(EXAMPLE)
        assert reader.outputs_seen == 1


def test_the_banner_suggests_the_first_step_of_the_readme(reader):
    commands = [line for language, code, _ in blocks(README) if language == "sh" for line in lines(code)]
    reader.type("genie serve")
    first, second = suggestions(reader.banner)
    assert first == next(command for command in commands if not command.startswith("pip install"))
    reader.type(second)
    assert "RBI" in json.loads(reader.printed)["answer"]


def test_the_banner_gives_the_path_of_a_genie_that_is_not_on_the_path(tmp_path):
    program = Path(sysconfig.get_path("scripts"), "genie")
    with Reader(tmp_path, home=tmp_path) as reader:
        reader.env |= {"PATH": os.defpath, "BASH_FUNC_genie%%": f'() {{ exec "{program}" "$@"; }}'}
        reader.type("genie serve")
    assert suggestions(reader.banner)[0] == f"{program} demo --exit"


def test_the_tutorial(reader):
    reader.follow(TUTORIAL)
    assert reader.outputs_seen == 5


@pytest.mark.parametrize("client", ["claude-code", "codex"])
def test_attaching_a_coding_agent(reader, tmp_path, client):
    (tmp_path / "src/shop").mkdir(parents=True)
    guide = section("coding-agents", "Attach an agent")
    reader.follow(guide.replace("/home/*", str(tmp_path)).replace("claude-code", client))
    assert reader.outputs_seen == 2
    assert reader.printed.startswith("Removed the hooks")


def test_defining_a_mesh(reader):
    reader.follow(section("agents", "Define a mesh"))
    assert reader.outputs_seen == 1


def test_calling_the_gate_route(reader):
    reader.type("genie serve")
    reader.follow(section("api", "The gate route"))
    assert json.loads(reader.printed)["decision"] == "allow"
