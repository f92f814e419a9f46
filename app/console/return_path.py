"""The page to which a person returns after signing in."""

import re
from urllib.parse import quote, unquote

from genie_mesh.app.api.call import Call

HOME = "/console"
_LONGEST = 2000
"""It must fit into a cookie."""


def asked_for(call: Call) -> str:
    path, query = call.scope["raw_path"].partition(b"?")[0], call.scope["query_string"]
    return own_page((path + b"?" + query if query else path).decode(errors="replace"))


def own_page(address: str) -> str:
    """Return the path and query if they name a page of the console, and the first page otherwise."""
    address = quote(address, safe="/?%&=+:,@;!$*()", errors="replace")
    path = unquote(address.partition("?")[0])
    is_page = re.match(r"/console(/(?!sign-)|$)", address.partition("?")[0]) and ".." not in path.split("/")
    return address if is_page and len(address) <= _LONGEST else HOME
