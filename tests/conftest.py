import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import pytest
from click.testing import CliRunner
from hypothesis import settings

from genie_mesh.app.cli import main
from support.llama import llama_provider  # noqa: F401
from support.models import ScriptedModel
from support.server import Server

for inherited in [name for name in os.environ if name.startswith(("OTEL_", "GENIE_")) and name != "GENIE_TEST_DATA"]:
    del os.environ[inherited]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
async def serve(tmp_path):
    """`await serve(config)` starts the whole server on loopback, with a real database."""
    async with AsyncExitStack() as stack:

        async def start(config=None, **options):
            server = Server(options.pop("folder", tmp_path), config, **options)
            stack.push_async_callback(server.stop)
            await server.start()
            return server

        yield start


@pytest.fixture
async def server(serve):
    return await serve()


@pytest.fixture
async def model():
    async with ScriptedModel() as scripted:
        yield scripted


@pytest.fixture
def genie(tmp_path, monkeypatch):
    """Runs a command in this process, in the test's folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, **options):
        # On a thread, since a command may start an event loop of its own.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(CliRunner().invoke, main, [*map(str, arguments)], **options).result()

    return run
