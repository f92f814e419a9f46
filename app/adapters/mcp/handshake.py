"""Gives each MCP client a session id, which names its run.

The server keeps nothing under the id, so a session outlives a restart and works on every server.
"""

import secrets
from typing import Any

SESSION_HEADER = "mcp-session-id"
_METHOD_NOT_FOUND = -32601
_WITH_FORMS = "-forms"


def method_of(message: Any) -> str | None:
    return message.get("method") if isinstance(message, dict) else None


def param_of(message: Any, *keys: str) -> Any:
    """The value under a message's `params`, or None. The SDK has not validated the message yet."""
    for key in ("params", *keys):
        message = message.get(key) if isinstance(message, dict) else None
    return message


def new_session_id() -> str:
    return secrets.token_hex(16)


def with_capabilities(session_id: str, initialize: Any) -> str:
    """A client says only in `initialize` that it can show its user a form, so the id has to remember that."""
    modes = param_of(initialize, "capabilities", "elicitation")
    has_forms = isinstance(modes, dict) and ("form" in modes or "url" not in modes)
    return session_id.removesuffix(_WITH_FORMS) + _WITH_FORMS * has_forms


def has_forms(session_id: str) -> bool:
    return session_id.endswith(_WITH_FORMS)


def is_response(message: Any) -> bool:
    return isinstance(message, dict) and "method" not in message and ("result" in message or "error" in message)


def decline_discovery(message: Any) -> dict[str, Any]:
    """The protocol's newest form has no sessions. A client that is refused its probe falls back to `initialize`."""
    reason = "Use `initialize` to get a session, or name a run with the header X-Genie-Run."
    return {"jsonrpc": "2.0", "id": message.get("id"), "error": {"code": _METHOD_NOT_FOUND, "message": reason}}
