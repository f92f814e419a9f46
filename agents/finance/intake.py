"""The ingestor and the normalizer: from a user's request to a case that the others can work on."""

from typing import Any

from msgspec import Struct

from genie_mesh.agents.finance.holdings import Portfolio, read_portfolio
from genie_mesh.agents.finance.rate_move import RateMove, rate_move_in
from genie_mesh.agents.handler import Context
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.message import Message


class Case(Struct, frozen=True):
    question: str
    portfolio: Portfolio | None
    move: RateMove


async def ingest(message: Message, context: Context) -> dict[str, Any]:
    """Pass on the question and the holdings. The rest of the user's context goes no further."""
    request = message.content
    given = request.get("context")
    if given is not None and not isinstance(given, dict):
        raise InvalidInput('context: expected an object such as {"holdings": [...]}.')
    return {"question": request["query"], "holdings": _holdings_in(given or {})}


async def normalize(message: Message, context: Context) -> Case:
    request = message.content
    return Case(request["question"], read_portfolio(request["holdings"]), rate_move_in(request["question"]))


def _holdings_in(given: dict[str, Any]) -> Any:
    if "holdings" in given:
        return given["holdings"]
    return next((value for key, value in given.items() if key.strip().lower() == "holdings"), None)
