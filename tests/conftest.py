import functools
import gc
import os
import ssl
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import pytest
from click.testing import CliRunner
from hypothesis import settings

from genie_mesh.app.cli import main
from support import chat
from support.llama import llama_embedder, llama_provider  # noqa: F401
from support.models import ScriptedModel
from support.nats import Nats
from support.paths import TESTS
from support.postgres import Postgres
from support.server import Server

for inherited in [
    name for name in os.environ if name.startswith(("OTEL_", "GENIE_")) and not name.startswith("GENIE_TEST_")
]:
    del os.environ[inherited]

# Every HTTP client would load the system's certificates again, although the tests call only loopback.
ssl.create_default_context = functools.cache(ssl.create_default_context)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--postgres", action="store_true", help="Run the assembled server on PostgreSQL.")
    parser.addoption("--faults", type=int, default=20, help="How many faults the campaign injects.")
    parser.addoption("--fault-seed", type=int, default=1, help="The seed of the campaign's first round.")
    parser.addoption("--nats", action="store_true", help="Run the assembled server's agents on a worker.")


def pytest_generate_tests(metafunc):
    if "fault_round" in metafunc.fixturenames:
        faults, seed = metafunc.config.getoption("--faults"), metafunc.config.getoption("--fault-seed")
        rounds = [(seed + number, min(100, faults - done)) for number, done in enumerate(range(0, faults, 100))]
        metafunc.parametrize("fault_round", rounds, ids=str)


def pytest_collection_modifyitems(config, items):
    if config.getoption("--postgres"):
        items[:] = [item for item in items if not item.get_closest_marker("sqlite_only")]


def pytest_collection_finish():
    # As `genie serve` does. Otherwise the collector goes through every imported library again and again.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_runtest_setup():
    # A collection over what hundreds of tests have left can stall a server for longer than its timeouts.
    gc.collect()
    gc.freeze()


def pytest_sessionfinish():
    # The collections that pytest makes on leaving would take longer than xdist waits for a worker.
    gc.freeze()


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture
async def serve(tmp_path, request, monkeypatch):
    """`await serve(config)` starts the whole server on loopback, with a real database."""
    databases = {}
    async with AsyncExitStack() as stack:

        async def start(config=None, **options):
            folder = options.pop("folder", tmp_path)
            if request.config.getoption("--postgres") and "database_url" not in options:
                # A data directory's signed head follows one database.
                if folder not in databases:
                    databases[folder] = request.getfixturevalue("postgres").new_database()
                options["database_url"] = databases[folder]
                monkeypatch.setenv("GENIE_DATABASE_URL", options["database_url"])
            if request.config.getoption("--nats"):
                options |= {"nats_url": stack.enter_context(Nats()).url, "with_worker": True}
            server = Server(folder, config, **options)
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


MAIL = [sys.executable, str(TESTS / "support/mail_server.py")]


@pytest.fixture
def mail():
    """The config for an MCP server over stdio."""
    labels = {"read_inbox": {"untrusted": True}, "send_email": {"effect": "outbound", "targets": ["to"]}}
    return {"mcp_servers": {"mail": {"command": MAIL}}, "tools": labels}


@pytest.fixture
async def serve_proxy(serve, model):
    """`await serve_proxy(config)` starts a server in front of the scripted model, with an OpenAI `client`."""
    async with AsyncExitStack() as stack:

        async def start(config=None):
            server = await serve({"llm": {"providers": [model.openai]}, "tools": chat.TOOLS} | (config or {}))
            server.client = await stack.enter_async_context(chat.client_of(server))
            return server

        yield start


@pytest.fixture
async def proxy(serve_proxy):
    return await serve_proxy()
