"""Runs one of the user's own checks on a step, as a Python function or over HTTP, and fails closed."""

import asyncio
import hashlib
import inspect
import logging
import math
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from time import perf_counter
from typing import Annotated, Any, Literal, get_args

import anyio
import msgspec
from msgspec import Meta

from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.imports import is_async, load_object
from genie_mesh.core.json_value import canonical, string_values
from genie_mesh.core.section import HttpUrl, Name, Seconds, Section
from genie_mesh.core.telemetry.tracing import current_trace
from genie_mesh.governance.checks import custom_api
from genie_mesh.governance.checks.rules import run_fields
from genie_mesh.governance.model.payload import with_payloads
from genie_mesh.governance.model.quotes import quoted_in
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import CheckResult, Step, StepKind, Verdict

MAX_THREADS = 256

log = logging.getLogger(__name__)

_REMEMBERED_RESULTS = 10_000
_MAX_REASON_CHARS = 1000


class CheckSettings(Section, frozen=True):
    name: Name
    """The name that the check's verdicts carry as `rule`."""
    handler: str | None = None
    """`module:object`: a function, or a class that is built once with `options`."""
    options: dict[str, Any] = {}
    """Keyword arguments for a `handler` that is a class."""
    url: HttpUrl | None = None
    """An endpoint that gets each step as a POST, in place of a `handler`."""
    api_key_env: Name | None = None
    """The environment variable that holds the endpoint's bearer token."""
    applies_to: Annotated[tuple[StepKind, ...], Meta(min_length=1)] = get_args(StepKind)
    """The kinds of step that the check sees."""
    timeout_s: Seconds = 5
    """A check that takes longer denies the step."""
    mode: Literal["enforce", "shadow"] = "enforce"
    """In `shadow` mode the verdict is recorded and not enforced."""

    def __post_init__(self) -> None:
        if (self.handler is None) == (self.url is None):
            raise ValueError("a check needs exactly one of `handler` and `url`")


class _CheckFailed(Exception):
    """The message completes the sentence "The check ...", and holds no content."""


class CustomCheck:
    def __init__(self, settings: CheckSettings, clients: HttpClients) -> None:
        self.settings = settings
        self._results: OrderedDict[bytes, CheckResult] = OrderedDict()
        self._call: Callable[[custom_api.Step], Awaitable[custom_api.Verdict | None]]
        self.flags_only = False
        """True if the handler declares that it never stops a step. Its failures then stop no step either."""
        if settings.handler is not None:
            where = f"checks: {settings.name}: handler"
            handler = load_object(settings.handler, settings.options, where)
            self.flags_only = getattr(handler, "flags_only", False) is True
            self._call = _FunctionCaller(handler)
        else:
            self._call = _EndpointCaller(settings.url or "", settings.api_key_env, clients)

    async def __call__(self, step: Step, run: RunState) -> CheckResult:
        """Results are remembered, because a step comes again after a look-ahead and when a trace is replayed."""
        key = hashlib.blake2b(canonical([run.team, step.id, step.kind, step.content]), digest_size=16).digest()
        if (result := self._results.get(key)) is None:
            result = await self._run(step, run)
            if result.outcome not in ("error", "timeout"):
                self._results[key] = result
                if len(self._results) > _REMEMBERED_RESULTS:
                    self._results.popitem(last=False)
        return result

    async def _run(self, step: Step, run: RunState) -> CheckResult:
        name, timeout_s, started = self.settings.name, self.settings.timeout_s, perf_counter()
        # The check gets a task of its own, so that it cannot delay the step by ignoring its cancellation.
        running = asyncio.create_task(self._answer(self._view(step, run)))
        try:
            await asyncio.wait([running], timeout=timeout_s)
        finally:
            finished = running.done()
            running.cancel()
        took_s = perf_counter() - started
        consequence = "" if self.flags_only else ", so the step is denied"
        if not finished or took_s > timeout_s:
            reason = f"The check {name} took longer than its timeout_s, {timeout_s:g} s{consequence}."
            return CheckResult(name, "timeout", took_s, Verdict("deny", name, reason, blameless=True))
        answer = running.result()
        if isinstance(answer, _CheckFailed):
            reason = f"The check {name} {answer}{consequence}."
            return CheckResult(name, "error", took_s, Verdict("deny", name, reason, blameless=True))
        if answer is None:
            return CheckResult(name, "allow", took_s, None)
        # The reason goes into the database, which cannot hold a NUL or a lone surrogate.
        reason = str(answer.reason)[:_MAX_REASON_CHARS].replace("\0", " ").encode(errors="replace").decode()
        quotes = quoted_in(reason, [step.real_content, step.scanned and step.scanned.value])
        if answer.decision == "flag":
            # It is shown among the shadow verdicts, as the mildest thing that the check could have asked for.
            flag = Verdict("hold", name, reason or f"The check {name} flagged it.", quotes=quotes)
            return CheckResult(name, "flag", took_s, flag)
        verdict = Verdict(answer.decision, name, reason or f"The check {name} stopped the step.", quotes=quotes)
        return CheckResult(name, answer.decision, took_s, verdict)

    async def _answer(self, step: custom_api.Step) -> custom_api.Verdict | _CheckFailed | None:
        try:
            return await self._call(step)
        except _CheckFailed as failure:
            return failure
        # Even `sys.exit` in a user's check must deny the step and not stop the server.
        except BaseException as error:
            if not isinstance(error, asyncio.CancelledError):
                log.error("the check %s failed", self.settings.name, exc_info=error)
            return _CheckFailed(f"failed with {type(error).__name__}")

    def _view(self, step: Step, run: RunState) -> custom_api.Step:
        """An endpoint is a third party, so it gets the content after redaction."""
        content = with_payloads(step.scan.value if self.settings.url else step.real_content, step.media)
        copy = msgspec.json.decode(msgspec.json.encode(content))
        args = copy if step.kind == "tool_call" else {}
        shown_run = msgspec.convert(run_fields(run), custom_api.Run)
        return custom_api.Step(step.kind, step.agent, step.tool, args, copy, "\n".join(string_values(copy)), shown_run)


class _FunctionCaller:
    """A plain function gets a thread of its own, so that one that blocks delays no other run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # A thread cannot be stopped, so one that has timed out keeps its place until it returns.
        self._threads = threading.Semaphore(MAX_THREADS)

    async def __call__(self, step: custom_api.Step) -> custom_api.Verdict | None:
        if is_async(self._function):
            result = self._function(step)
        else:
            unlimited = anyio.CapacityLimiter(math.inf)
            result = await anyio.to_thread.run_sync(self._in_thread, step, abandon_on_cancel=True, limiter=unlimited)
        if inspect.isawaitable(result):
            result = await result
        if result is None or (isinstance(result, custom_api.Verdict) and result.decision in ("deny", "hold", "flag")):
            return result
        raise _CheckFailed(f"returned a {type(result).__name__}; expected a Verdict or None")

    def _in_thread(self, step: custom_api.Step) -> Any:
        if not self._threads.acquire(blocking=False):
            raise _CheckFailed(f"is already running in {MAX_THREADS} threads")
        try:
            return self._function(step)
        finally:
            self._threads.release()


class _Answer(msgspec.Struct):
    decision: Literal["allow", "deny", "hold", "flag"]
    reason: str | None = None


class _EndpointCaller:
    def __init__(self, url: str, api_key_env: str | None, clients: HttpClients) -> None:
        self._url = url
        self._api_key_env = api_key_env
        self._clients = clients

    async def __call__(self, step: custom_api.Step) -> custom_api.Verdict | None:
        trace = current_trace()
        headers = {"content-type": "application/json"} | (trace.headers() if trace else {})
        client = self._clients.get(self._url, self._api_key_env)
        response = await client.post(self._url, content=msgspec.json.encode(step), headers=headers)
        if not response.is_success:
            raise _CheckFailed(f"answered HTTP {response.status_code}")
        if response.status_code == 204:
            return None
        try:
            answer = msgspec.json.decode(response.content, type=_Answer)
        except (msgspec.DecodeError, RecursionError):
            raise _CheckFailed(
                'did not answer with JSON whose `decision` is "allow", "deny", "hold" or "flag"'
            ) from None
        return None if answer.decision == "allow" else custom_api.Verdict(answer.decision, answer.reason or "")
