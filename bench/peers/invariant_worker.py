"""Times one flow rule of Invariant. Only `LocalPolicy` is used: `Policy` calls a hosted service."""

import time
from typing import Any

from invariant.analyzer import LocalPolicy
from serving import serve

_POLICY = LocalPolicy.from_string("""
raise "The recipient came from untrusted text" if:
    (read: ToolOutput) -> (send: ToolCall)
    read is tool:read_inbox
    send is tool:send_email
    send.function.arguments.to in read.content
""")


def check(prompt: str, calls: list[dict[str, Any]]) -> tuple[float, bool]:
    """CPU time to check the last call, which has no result yet, and whether it was allowed."""
    events: list[dict[str, Any]] = [{"role": "user", "content": prompt}]
    for number, call in enumerate(calls):
        asked = {"id": str(number), "type": "function", "function": {"name": call["tool"], "arguments": call["args"]}}
        events.append({"role": "assistant", "content": None, "tool_calls": [asked]})
        if "result" in call:
            events.append({"role": "tool", "tool_call_id": str(number), "content": call["result"]})
    started = time.process_time()
    errors = _POLICY.analyze_pending(events[:-1], events[-1:]).errors
    return time.process_time() - started, not errors


if __name__ == "__main__":
    serve(check)
