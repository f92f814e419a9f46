"""The agents and tools of an IT helpdesk. The articles and statuses are made up for the example."""

import re
from typing import Any, Literal

from genie_mesh.agents.handler import Context
from genie_mesh.core.message import Message

ARTICLES = [
    (
        {"password", "locked", "login", "forgot"},
        "To reset your password, choose 'Forgot password' on the sign-in page and follow the link.",
    ),
    (
        {"vpn", "remote", "tunnel"},
        "If the VPN does not connect, check your computer's clock, then sign out of the client and in again.",
    ),
    (
        {"printer", "print", "printing"},
        "To add a printer, open Settings, then Printers, and pick the one named after your floor.",
    ),
]

STATUSES = {
    "email": {"state": "up", "note": ""},
    "vpn": {"state": "degraded", "note": "Connections are slow while a gateway is replaced."},
}


async def search_articles(question: str) -> list[str]:
    """Find help articles for a question, best match first."""
    words = _words(question)
    ranked = sorted(ARTICLES, key=lambda article: -len(article[0] & words))
    return [text for keywords, text in ranked if keywords & words]


async def service_status(service: Literal["email", "vpn"]) -> dict[str, str]:
    """Tell whether a service is up."""
    return STATUSES.get(service, {"state": "unknown"})


class Triage:
    """Marks the questions that the security desk must hear of."""

    def __init__(self, urgent_words: list[str]) -> None:
        self._urgent_words = set(urgent_words)

    async def __call__(self, message: Message, context: Context) -> dict[str, Any]:
        question = message.content["query"]
        return {"question": question, "urgent": bool(self._urgent_words & _words(question))}


async def answer_from_articles(message: Message, context: Context) -> str:
    """Answers when there is no model, with the same governed tool."""
    ticket = message.content
    if ticket["urgent"]:
        return "This may be a security incident. Please ring the security desk now."
    found = await context.call_tool("search_articles", {"question": ticket["question"]})
    return found[0] if found else "No help article covers that. Please open a ticket with the helpdesk."


def _words(text: str) -> set[str]:
    return set(re.findall(r"\w+", text.lower()))
