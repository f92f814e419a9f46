"""Times `genie hook` against an interpreter that only imports what any hook needs.

The hook talks to a stand-in that answers at once, so the figure leaves out the server's own work.
"""

import json
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from statistics import median
from time import perf_counter

ROUNDS = 40
MAX_RATIO = 2
EVENT = {"session_id": "s", "hook_event_name": "PreToolUse", "tool_name": "Bash", "tool_input": {"command": "ls"}}
BASELINE = [sys.executable, "-P", "-c", "import json, http.client"]
# This is what the installed `genie` script runs.
HOOK = [sys.executable, "-P", "-c", "from genie_mesh.app.launch import main; main()", "hook", "claude-code"]


class NoObjection(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        self.rfile.read(int(self.headers["Content-Length"]))
        self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\n{}")


def seconds(command: list[str], environment: dict[str, str]) -> float:
    started = perf_counter()
    subprocess.run(command, input=json.dumps(EVENT).encode(), env=environment, capture_output=True, check=True)
    return perf_counter() - started


def main() -> None:
    with HTTPServer(("127.0.0.1", 0), NoObjection) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        environment = os.environ | {"GENIE_URL": f"http://127.0.0.1:{server.server_port}", "GENIE_TOKEN": "bench"}
        pairs = [(seconds(BASELINE, environment), seconds(HOOK, environment)) for _ in range(ROUNDS)]
        server.shutdown()
    baseline, hook = map(median, zip(*pairs, strict=True))
    print(f"baseline {baseline * 1000:.0f} ms, hook {hook * 1000:.0f} ms, ratio {hook / baseline:.2f}")
    sys.exit(hook / baseline > MAX_RATIO)


if __name__ == "__main__":
    main()
