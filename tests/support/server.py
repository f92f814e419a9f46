"""The assembled server, in the test's own event loop."""

import asyncio
import copy
import tempfile
import time
from contextlib import AsyncExitStack, closing
from functools import cache
from pathlib import Path

import httpx
import yaml
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from prometheus_client.parser import text_string_to_metric_families

from genie_mesh.app.bootstrap.server import listen, serving, url_of
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.app.config.data_directory import DataDirectory
from genie_mesh.app.migrations import migrated
from genie_mesh.app.testing import Trace
from genie_mesh.core.telemetry.export import Telemetry
from support.nats import worker_in_process

QUESTION = "What is my portfolio risk given the current RBI rate outlook?"


class Clock:
    """Real time, which a test can move forward."""

    def __init__(self):
        self.ahead = 0

    def __call__(self):
        return time.time() + self.ahead


class Unclosing(SimpleSpanProcessor):
    """Keeps its exporter across restarts."""

    def shutdown(self):
        pass


@cache
def empty_database():
    """Migrating a new database takes longer than most tests, so it is done once."""
    with tempfile.TemporaryDirectory() as folder, migrated(path := Path(folder) / "empty.db"):
        return path.read_bytes()


class Server:
    def __init__(self, folder, config=None, database_url=None, nats_url=None, with_worker=False):
        """`config` is a dict, or the path of a config file."""
        folder.mkdir(exist_ok=True)
        self.directory = DataDirectory(
            folder / "data", config if isinstance(config, Path) else folder / "genie.yaml", database_url=database_url
        )
        if not isinstance(config, Path):
            self.write_config(config or {})
        self._nats_url, self._with_worker = nats_url, with_worker
        self.clock = Clock()
        self.teams = ()
        self.exporter = InMemorySpanExporter()
        self._stack = AsyncExitStack()

    def write_config(self, config):
        """The judge samples nothing unless the test says so, or it would take scripted replies at random."""
        config = {"judge": {"sample": {"high": 0, "medium": 0, "low": 0}}} | config
        self.directory.config.write_text(yaml.safe_dump(config, sort_keys=False))

    async def start(self):
        if self.directory.database_url is None and not self.directory.path.exists():
            self.directory.path.mkdir(mode=0o700)
            self.directory.database_path.touch(mode=0o600)
            self.directory.database_path.write_bytes(empty_database())
        telemetry = self._stack.enter_context(closing(Telemetry(Unclosing(self.exporter))))
        self.services = Services(self.directory, self.directory.settings(), telemetry, self.clock, self._nats_url)
        if self._with_worker:
            await self._stack.enter_async_context(worker_in_process(self._nats_url, self.services.settings.mesh))
        metrics = self._stack.enter_context(listen("127.0.0.1", 0))
        self.metrics_url = url_of(metrics)
        listener = self._stack.enter_context(listen("127.0.0.1", 0))
        self.url = url_of(listener)
        await self._stack.enter_async_context(serving(self.services, listener, metrics))
        self.http = httpx.AsyncClient(base_url=self.url, timeout=20, verify=False, trust_env=False)
        self._stack.push_async_callback(self.http.aclose)

    async def stop(self):
        await self._stack.aclose()

    async def restart(self):
        await self.stop()
        await self.start()

    def token(self, role="admin", subject=None, agents=(), teams=()):
        return self.services.tokens.issue(subject or f"{role}-1", [role], 3600, agents, teams or self.teams)

    def of_team(self, *teams):
        """The same server, as the tokens of these teams call it."""
        view = copy.copy(self)
        view.teams = teams
        return view

    def headers(self, role="admin", subject=None, agents=()):
        return {"Authorization": f"Bearer {self.token(role, subject, agents)}"}

    async def request(self, method, path, json=None, *, role="admin", subject=None, headers=None, **params):
        headers = self.headers(role, subject) | (headers or {})
        return await self.http.request(method, path, json=json, headers=headers, params=params or None)

    async def post(self, path, json=None, **options):
        return await self.request("POST", path, json, **options)

    async def read(self, path, **options):
        """The JSON of a GET that must succeed."""
        response = await self.request("GET", path, **options)
        assert response.status_code == 200, response.text
        return response.json()

    async def ask(self, query=QUESTION, context=None, *, role="user", **options):
        return await self.post("/v1/ask", {"query": query, "context": context}, role=role, **options)

    async def gate(self, kind, run="run-1", *, role="agent", subject="mailer", **step):
        """The verdict on one step."""
        response = await self.post("/v1/gate", {"run_id": run, "kind": kind, **step}, role=role, subject=subject)
        assert response.status_code == 200, response.text
        return response.json()

    async def call(self, tool, args=None, result=None, **options):
        """A tool call and then, if it is allowed and has one, its result. Returns the verdict on the call."""
        verdict = await self.gate("tool_call", tool=tool, args=args or {}, **options)
        if verdict["decision"] == "allow" and result is not None:
            await self.gate("tool_result", tool=tool, content=result, **options)
        return verdict

    async def decide(self, approval_id, verb="approve", subject="olga"):
        path = f"/v1/governance/approvals/{approval_id}/{verb}"
        return await self.post(path, {"reason": "I checked."}, role="operator", subject=subject)

    async def kill(self, scope, **more):
        order = {"scope": scope, "reason": "operator_request", **more}
        response = await self.post("/v1/governance/killswitch", order, role="operator")
        assert response.status_code == 200, response.text
        return response.json()

    async def trust(self, agent):
        return await self.read(f"/v1/governance/trust/{agent}")

    async def listed(self, what, **filters):
        return (await self.read(f"/v1/governance/{what}", **filters))["items"]

    async def audit(self, **filters):
        return (await self.read("/v1/governance/audit", limit=1000, **filters))["items"]

    async def metrics(self):
        """Every sample on the scrape port."""
        text = (await self.http.get(f"{self.metrics_url}/metrics")).text
        return [sample for family in text_string_to_metric_families(text) for sample in family.samples]

    async def metric(self, name, **labels):
        return sum(
            each.value for each in await self.metrics() if each.name == name and labels.items() <= each.labels.items()
        )

    def spans(self, name=None):
        return [span for span in self.exporter.get_finished_spans() if name in (None, span.name)]

    def trace(self, trace_id):
        return Trace([span for span in self.spans() if span.context.trace_id == int(trace_id, 16)])

    def stored_bytes(self):
        return b"".join(path.read_bytes() for path in self.directory.path.rglob("*") if path.is_file())


async def eventually(probe, timeout_s=10):
    """Poll `probe`, plain or async, until it returns something true."""
    async with asyncio.timeout(timeout_s):
        while True:
            result = probe()
            if result := (await result if asyncio.iscoroutine(result) else result):
                return result
            await asyncio.sleep(0.01)
