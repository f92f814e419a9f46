"""Connects the real MCP client to the gateway."""

import os
from contextlib import asynccontextmanager

import httpx2
from mcp import Client, StdioServerParameters
from mcp.client.streamable_http import streamable_http_client

from support.process import GENIE


@asynccontextmanager
async def connected(server, mode="auto", subject="bot", on_message=None, on_question=None, **headers):
    async with (
        httpx2.AsyncClient(headers=server.headers("agent", subject) | headers, timeout=60) as http,
        Client(
            streamable_http_client(f"{server.url}/mcp", http_client=http),
            mode=mode,
            cache=None,
            message_handler=on_message,
            elicitation_callback=on_question,
        ) as client,
    ):
        yield client


def bridged(server, mode="auto", on_message=None, by_directory=False, on_question=None):
    """The same client over stdio, as an editor would start `genie mcp`."""
    where = ["--data-dir", str(server.directory.path)] if by_directory else ["--url", server.url]
    arguments = [*GENIE[1:], "mcp", *where, "--token", server.token("agent", "bot")]
    program = StdioServerParameters(command=GENIE[0], args=arguments, env=dict(os.environ))
    return Client(program, mode=mode, cache=None, message_handler=on_message, elicitation_callback=on_question)
