"""Real providers' replies, through a real server, to the real SDKs."""

import subprocess
import sys
from pathlib import Path

from support.data import DATA, needs_data

BENCH = Path(__file__).parents[3] / "bench/replies.py"


@needs_data
def test_every_recorded_reply_arrives_as_it_does_without_the_proxy():
    done = subprocess.run([sys.executable, BENCH, DATA], capture_output=True, text=True, check=False)
    assert (done.returncode, "all: " in done.stdout) == (0, True), done.stdout + done.stderr
