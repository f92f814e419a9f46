"""The query parameters that lists share, and the refusal of those that a list does not know."""

from collections import Counter
from functools import lru_cache
from typing import Annotated
from urllib.parse import parse_qsl

from litestar.handlers import BaseRouteHandler, HTTPRouteHandler
from litestar.params import QueryParameter

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.page import Order, Page

Since = Annotated[str | None, QueryParameter(description="From this date or RFC 3339 time on. UTC by default.")]
Until = Annotated[str | None, QueryParameter(description="Before this RFC 3339 time, or to the end of this date.")]
Ordered = Annotated[Order, QueryParameter(description="`desc` puts the newest, or the last by name, first.")]

LIST = {"list": True}
"""The `opt` of a list that does not return a `Page`."""


def require_known_query(query_string: bytes, handler: BaseRouteHandler) -> None:
    """Refuse a list's unknown or repeated query parameters. An ignored filter would pass every item off as a match."""
    if not query_string or (known := _parameters_of_list(handler)) is None:
        return
    given = Counter(name for name, _ in parse_qsl(query_string.decode("latin-1"), keep_blank_values=True))
    if unknown := [f"`{name[:40]}`" for name in given if name not in (*known, "team")]:
        takes = ", ".join(known) or "none"
        raise InvalidInput(f"Unknown query parameter {', '.join(unknown[:10])}. This list takes: {takes}.")
    if repeated := [name for name, count in given.items() if count > 1]:
        raise InvalidInput(f"The query parameter `{repeated[0]}` is repeated. It takes one value.")


@lru_cache(maxsize=256)
def _parameters_of_list(handler: BaseRouteHandler) -> tuple[str, ...] | None:
    if not isinstance(handler, HTTPRouteHandler):
        return None
    if handler.parsed_fn_signature.return_type.origin is not Page and not handler.opt.get("list"):
        return None
    return tuple(sorted(each.field_alias for each in handler.create_kwargs_model({}).expected_query_params))
