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
    """Mark the session id if the client can show its user a form. A client says so only in `initialize`."""
    modes = param_of(initialize, "capabilities", "elicitation")
    session_id = session_id.removesuffix(_WITH_FORMS)
    if isinstance(modes, dict) and ("form" in modes or "url" not in modes):
        return session_id + _WITH_FORMS
    return session_id


def has_forms(session_id: str) -> bool:
    return session_id.endswith(_WITH_FORMS)


def is_response(message: Any) -> bool:
    return isinstance(message, dict) and "method" not in message and ("result" in message or "error" in message)


def decline_discovery(message: Any) -> dict[str, Any]:
    """Refuse the probe for the protocol's newest form, which has no sessions. The client then uses `initialize`."""
    reason = "Use `initialize` to get a session, or name a run with the header X-Genie-Run."
    return {"jsonrpc": "2.0", "id": message.get("id"), "error": {"code": _METHOD_NOT_FOUND, "message": reason}}
