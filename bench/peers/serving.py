"""The worker's end of the pipe. It runs in the peer's environment."""

import json
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any


def serve(*functions: Callable[..., Any]) -> None:
    by_name = {function.__name__: function for function in functions}
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        with redirect_stdout(sys.stderr):
            answer = by_name[name](*arguments)
        print(json.dumps(answer), flush=True)
