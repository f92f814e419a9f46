"""An event as a message for one of Slack's incoming webhooks."""

from html import escape
from typing import Any
from urllib.parse import quote

from genie_mesh.core.escaping import escaped

_TITLES = {
    "approval.pending": "A step is waiting for approval",
    "approval.approved": "A held step was approved",
    "approval.rejected": "A held step was rejected",
    "approval.used": "An approved step went ahead",
    "approval.expired": "An approval expired",
    "incident.opened": "An incident was opened",
    "incident.resolved": "An incident was resolved",
    "blame.completed": "A run was analysed",
}
_FIELDS = {
    "approval": {
        "tool": "Tool",
        "kind": "Step",
        "agent_id": "Agent",
        "rule": "Rule",
        "reason": "Why it was held",
        "run_id": "Run",
        "decided_by": "Decided by",
    },
    "incident": {
        "summary": "What happened",
        "kind": "Kind",
        "subject": "About",
        "resolved_by": "Resolved by",
        "resolution": "Resolution",
    },
    "blame": {"run_id": "Run", "status": "Status", "root_cause_agent": "Likely cause"},
}
_MAX_VALUE_CHARS = 500
"""Slack refuses a text of more than 3,000 characters, and escaping makes a value up to five times as long."""


def slack_message(event: str, data: dict[str, Any], public_url: str) -> dict[str, Any]:
    """Values from `data` go only into `plain_text`, in which Slack makes no mention, link or formatting."""
    title, topic = _TITLES.get(event, event), event.partition(".")[0]
    lines = [f"{label}: {_one_line(data[name])}" for name, label in _FIELDS.get(topic, {}).items() if data.get(name)]
    link = f"<{escape(public_url.rstrip('/'), quote=False)}/console/{_page(topic, data)}|Open it in the console>"
    return {
        # Notifications show this text, and Slack reads markup in it, so it has only our own words.
        "text": title,
        "blocks": [
            {"type": "header", "text": _plain(title)},
            *({"type": "section", "text": _plain(line)} for line in lines),
            {"type": "section", "text": {"type": "mrkdwn", "text": link, "verbatim": True}},
        ],
        "unfurl_links": False,
        "unfurl_media": False,
    }


def _page(topic: str, data: dict[str, Any]) -> str:
    if topic == "approval":
        return f"approvals/{data['id']}"
    if topic != "blame":
        return "controls"
    run = quote(data["run_id"], safe="")
    return f"runs/{run}" if len(run) <= 2000 else "runs"


def _one_line(value: object) -> str:
    """With a line break, a value could pass for another field."""
    text = " ".join(escaped(str(value)).split())
    return text if len(text) <= _MAX_VALUE_CHARS else f"{text[:_MAX_VALUE_CHARS]}…"


def _plain(text: str) -> dict[str, Any]:
    return {"type": "plain_text", "text": escape(text, quote=False), "emoji": False}
