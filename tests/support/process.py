"""The `genie` command in a process of its own."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager

GENIE = [sys.executable, "-m", "genie_mesh.app"]


def environment(extra=None):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("GENIE_", "OTEL_"))}
    return inherited | (extra or {})


def genie(folder, *arguments, env=None, command=GENIE):
    return subprocess.run(
        [*command, *map(str, arguments)],
        cwd=folder,
        env=environment(env),
        capture_output=True,
        text=True,
        timeout=90,
    )


@contextmanager
def served(folder, *arguments, env=None, command=GENIE):
    """Yields the process, with `url` set. Its log goes to `server.log`."""
    with (folder / "server.log").open("a") as log:
        process = subprocess.Popen(
            [*command, "serve", "--port", "0", "--metrics-port", "0", *map(str, arguments)],
            cwd=folder,
            env=environment(env),
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        )
    with process:
        try:
            ready = re.search(r"http://\S+", process.stdout.readline())
            assert ready, (folder / "server.log").read_text()
            process.url = ready[0]
            yield process
        finally:
            process.terminate()
            process.wait(30)
