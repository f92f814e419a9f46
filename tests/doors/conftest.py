import sys
from pathlib import Path

import pytest

MAIL = [sys.executable, str(Path(__file__).parents[1] / "support/mail_server.py")]


@pytest.fixture
def mail():
    """The config for an MCP server over stdio."""
    labels = {"read_inbox": {"untrusted": True}, "send_email": {"effect": "outbound", "targets": ["to"]}}
    return {"mcp_servers": {"mail": {"command": MAIL}}, "tools": labels}
