"""Runs `coding_scenarios.py` for each real coding client, in a network namespace that has only loopback."""

import subprocess
import sys
from pathlib import Path

import pytest

from support.coding_clients import CLIENTS
from support.tools import missing, program

SCENARIOS = Path(__file__).with_name("coding_scenarios.py")
# The process namespace ends whatever a client leaves running.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
WITH_LOOPBACK = ["sh", "-c", 'ip link set lo up && "$@"', "sh"]


@pytest.fixture
def namespaces():
    for name in ("npm", "git", "curl", "ip", "unshare"):
        program(name)
    if subprocess.run([*ISOLATED, *WITH_LOOPBACK, "true"]).returncode:
        missing("this user cannot make Linux namespaces")


@pytest.mark.parametrize("name", CLIENTS)
def test_a_real_client_passes_its_scenarios(name, tmp_path, namespaces):
    CLIENTS[name].install()
    scenarios = [sys.executable, "-m", "pytest", "-q", SCENARIOS, "-k", name, "--basetemp", tmp_path / "scenarios"]
    ran = subprocess.run([*ISOLATED, *WITH_LOOPBACK, *scenarios], capture_output=True, text=True, timeout=900)
    assert ran.returncode == 0, ran.stdout + ran.stderr
