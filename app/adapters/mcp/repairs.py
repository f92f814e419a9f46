"""Edits the messages of a connection to a server, where the SDK has no setting for what the gateway needs."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

from mcp import types
from mcp_types.methods import validate_server_result
from mcp_types.version import HANDSHAKE_PROTOCOL_VERSIONS, MODERN_PROTOCOL_VERSIONS

from genie_mesh.app.adapters.mcp.handshake import param_of

log = logging.getLogger(__name__)

_CAPABILITIES_KEY = "io.modelcontextprotocol/clientCapabilities"
_MAX_REMEMBERED = 1000


class Repairs:
    def __init__(self, server: str) -> None:
        self._server = server
        self._reported: set[str] = set()

    @asynccontextmanager
    async def around(self, transport: Any) -> AsyncIterator[tuple[Any, Any]]:
        async with transport as (incoming, outgoing):
            yield _Incoming(incoming, self), _Outgoing(outgoing)

    def mend(self, result: dict[str, Any]) -> None:
        """Repair or drop each malformed tool in a list, because the SDK would refuse the whole list."""
        if isinstance(result.get("tools"), list):
            result["tools"] = [tool for tool in result["tools"] if self._is_usable(tool, result)]

    def _is_usable(self, tool: Any, page: dict[str, Any]) -> bool:
        name = repr(tool.get("name") if isinstance(tool, dict) else None)[:200]
        if isinstance(tool, dict):
            schema = tool.get("inputSchema") or {}
            if isinstance(schema, dict) and "type" not in schema:
                tool["inputSchema"] = schema | {"type": "object"}
                self._report(f"the tool {name} of {self._server} is repaired: its `inputSchema` had no type")
        versions = MODERN_PROTOCOL_VERSIONS if "resultType" in page else HANDSHAKE_PROTOCOL_VERSIONS
        try:
            validate_server_result("tools/list", max(versions), page | {"tools": [tool]})
        except ValueError:
            self._report(f"the tool {name} of {self._server} is left out: its definition is not valid MCP")
            return False
        return True

    def _report(self, problem: str) -> None:
        """A server is listed before each call, so each problem is logged once."""
        if problem not in self._reported and len(self._reported) < _MAX_REMEMBERED:
            self._reported.add(problem)
            log.warning("%s", problem)


class _Stream:
    def __init__(self, inner: Any) -> None:
        self._inner = inner

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    async def __aenter__(self) -> Any:
        await self._inner.__aenter__()
        return self

    async def __aexit__(self, *error: object) -> Any:
        return await self._inner.__aexit__(*error)


class _Incoming(_Stream):
    def __init__(self, inner: Any, repairs: Repairs) -> None:
        super().__init__(inner)
        self._repairs = repairs

    def __aiter__(self) -> "_Incoming":
        return self

    async def __anext__(self) -> Any:
        item = await anext(self._inner)
        if isinstance(message := getattr(item, "message", None), types.JSONRPCResponse):
            self._repairs.mend(message.result)
        return item


class _Outgoing(_Stream):
    async def send(self, item: Any) -> None:
        """Declare no URL mode of elicitation, because the gate cannot see what a user does at a server's URL."""
        message = {"params": getattr(item.message, "params", None)}
        for place in (("capabilities",), ("_meta", _CAPABILITIES_KEY)):
            if isinstance(modes := param_of(message, *place, "elicitation"), dict):
                modes.pop("url", None)
        await self._inner.send(item)
