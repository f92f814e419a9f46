"""The protocol's own conformance suite, against one server directly and through the gateway."""

import asyncio
import json
import re
import shutil
import socket
import subprocess
import sys
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlsplit

import pytest

from support.installing import from_npm
from support.paths import TESTS

SUITE_VERSION, NODE_VERSION = "0.1.16", "22.23.3"
KNOWN_GAPS = {"tools-call-sampling"}

pytestmark = pytest.mark.skipif(not shutil.which("npm"), reason="needs npm")


@pytest.fixture(scope="module")
def suite():
    """The suite needs a newer Node.js than Debian has."""
    program = from_npm(f"@modelcontextprotocol/conformance@{SUITE_VERSION}") / "conformance"
    return [from_npm(f"node@{NODE_VERSION}") / "node", program]


@pytest.fixture
def upstream():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, TESTS / "support/conformance_server.py", str(listener.fileno())]
        with subprocess.Popen(command, pass_fds=[listener.fileno()]) as process:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
            process.kill()


@asynccontextmanager
async def with_token(server):
    """The suite cannot send a token, so this relay adds one and changes nothing else."""
    line_end = b" /mcp HTTP/1.1\r\n"
    with_header = line_end + f"Authorization: Bearer {server.token('agent', 'suite')}\r\n".encode()

    async def copy(reader, writer):
        with suppress(ConnectionError):
            while data := await reader.read(2**16):
                writer.write(data.replace(line_end, with_header))
        writer.close()

    async def relay(reader, writer):
        from_gateway, to_gateway = await asyncio.open_connection("127.0.0.1", urlsplit(server.url).port)
        await asyncio.gather(copy(reader, to_gateway), copy(from_gateway, writer))

    async with await asyncio.start_server(relay, "127.0.0.1", 0) as listening:
        yield f"http://127.0.0.1:{listening.sockets[0].getsockname()[1]}/mcp"


async def passed(suite, url, folder):
    """The names of the scenarios that end with no failure and no warning."""
    command = [*suite, "server", "--url", url, "--output-dir", folder]
    await asyncio.to_thread(subprocess.run, command, timeout=300, check=False)
    passing = set()
    for report in folder.glob("*/checks.json"):
        statuses = {check["status"] for check in json.loads(report.read_text())}
        if "SUCCESS" in statuses and statuses <= {"SUCCESS", "INFO"}:
            passing.add(re.fullmatch(r"server-(.+)-\d{4}-\d\d-\d\dT.*", report.parent.name)[1])
    return passing


async def test_the_gateway_passes_what_a_direct_connection_passes_but_for_the_known_gaps(
    serve, suite, upstream, tmp_path
):
    direct = await passed(suite, upstream, tmp_path / "direct")
    server = await serve({"mcp_servers": {"suite": {"url": upstream}}})
    async with with_token(server) as url:
        through = await passed(suite, url, tmp_path / "through")
    assert (len(direct), direct - through) == (30, KNOWN_GAPS)
