"""Runs one of the user's own checks on a step, and fails closed."""

import asyncio
import hashlib
import logging
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from time import perf_counter

import msgspec

from genie_mesh.core.http_clients import HttpClients
from genie_mesh.core.imports import load_object
from genie_mesh.core.json_value import canonical, string_values
from genie_mesh.governance.checks.custom import api
from genie_mesh.governance.checks.custom.callers import CheckFailed, EndpointCaller, FunctionCaller
from genie_mesh.governance.checks.custom.settings import CheckSettings
from genie_mesh.governance.checks.rules import run_fields
from genie_mesh.governance.model.media import with_payloads
from genie_mesh.governance.model.quotes import quoted_in
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import CheckResult, Step, Verdict

log = logging.getLogger(__name__)

_REMEMBERED_RESULTS = 10_000
_MAX_REASON_CHARS = 1000


class CustomCheck:
    def __init__(self, settings: CheckSettings, clients: HttpClients) -> None:
        self.settings = settings
        self._results: OrderedDict[bytes, CheckResult] = OrderedDict()
        self._call: Callable[[api.Step], Awaitable[api.Verdict | None]]
        self.flags_only = False
        """The handler says that it never stops a step, so its failures do not either."""
        if settings.handler is not None:
            where = f"checks: {settings.name}: handler"
            handler = load_object(settings.handler, settings.options, where)
            self.flags_only = getattr(handler, "flags_only", False) is True
            self._call = FunctionCaller(handler)
        else:
            self._call = EndpointCaller(settings.url or "", settings.api_key_env, clients)

    async def __call__(self, step: Step, run: RunState) -> CheckResult:
        """A step that comes again with its id and content, after a look-ahead or in a grown trace, is not run again."""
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
        # In a task of its own, so that a check which ignores its cancellation still cannot hold the step.
        running = asyncio.create_task(self._answer(self._view(step, run)))
        try:
            await asyncio.wait([running], timeout=timeout_s)
        finally:
            finished = running.done()
            running.cancel()
        took_s = perf_counter() - started
        so = "" if self.flags_only else ", so the step is denied"
        if not finished or took_s > timeout_s:
            reason = f"The check {name} took longer than its timeout_s, {timeout_s:g} s{so}."
            return CheckResult(name, "timeout", took_s, Verdict("deny", name, reason, blameless=True))
        answer = running.result()
        if isinstance(answer, CheckFailed):
            reason = f"The check {name} {answer}{so}."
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

    async def _answer(self, step: api.Step) -> api.Verdict | CheckFailed | None:
        try:
            return await self._call(step)
        except CheckFailed as failure:
            return failure
        # Even `sys.exit` in a user's check must deny the step and not stop the server.
        except BaseException as error:
            if not isinstance(error, asyncio.CancelledError):
                log.error("the check %s failed", self.settings.name, exc_info=error)
            return CheckFailed(f"failed with {type(error).__name__}")

    def _view(self, step: Step, run: RunState) -> api.Step:
        """An endpoint is a third party, so it gets the content after redaction."""
        content = with_payloads(step.scan.value if self.settings.url else step.real_content, step.media)
        copy = msgspec.json.decode(msgspec.json.encode(content))
        args = copy if step.kind == "tool_call" else {}
        shown_run = msgspec.convert(run_fields(run), api.Run)
        return api.Step(step.kind, step.agent, step.tool, args, copy, "\n".join(string_values(copy)), shown_run)
