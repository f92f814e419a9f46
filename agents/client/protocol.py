"""The protocol logic that both clients share. Each client adds only blocking or async I/O."""

import inspect
import logging
import os
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, Literal, NamedTuple, TypeVar
from urllib.parse import quote

import msgspec

from genie_mesh.core.network import BadNetworkSetting, httpx_options
from genie_mesh.core.teams import TeamName

T = TypeVar("T")
Kind = Literal["input", "context", "message", "tool_call", "tool_result", "output"]

_POLL_S = 0.5
_UNNAMED_USER = "unnamed"
_COMPLETION_TIMEOUT_S = 5

logger = logging.getLogger(__name__)


class ClientError(Exception):
    """The step or question did not go ahead."""


class ServerAway(ClientError):
    """The server could not be reached, or gave no usable answer."""


class Refused(ClientError):
    def __init__(self, reason: str, rule: str | None, approval_id: str | None = None) -> None:
        super().__init__(reason)
        self.rule = rule
        self.approval_id = approval_id
        """Set when the step is held and nobody has decided yet."""


class Verdict(msgspec.Struct, frozen=True):
    decision: Literal["allow", "deny", "hold"]
    rule: str | None
    reason: str | None
    approval_id: str | None
    trace_id: str
    content: Any
    args: dict[str, Any] | None
    findings: list[dict[str, Any]]
    user_decides: bool = False
    """True if the step is held, and the run's own user may decide it."""


class Hold(msgspec.Struct, frozen=True):
    """A held step that the run's own user may decide."""

    kind: Kind
    tool: str | None
    args: dict[str, Any] | None
    """The arguments of a tool call, as your code gave them."""
    content: Any
    """The content of any other kind of step, as your code gave it."""
    rule: str
    reason: str
    approval_id: str


Choice = bool | Literal["once", "run"] | None
OnHold = Callable[[Hold], Choice | Awaitable[Choice]]
"""Asks the user. True or a scope approves the step, False rejects it, and None leaves it to an operator."""


class Answer(msgspec.Struct, frozen=True):
    answer: str
    run_id: str
    trace_id: str
    degraded: bool
    agents: list[str]
    ai_disclosure: str


class Request(NamedTuple):
    method: str
    path: str
    body: bytes | None = None


Talk = Generator[Request | Callable[[], Any] | float, Any, T]
"""A generator that holds the logic of one operation and does no I/O. A client carries out what it yields.

A request is answered with its status and body, and a callback with its awaited result. A number is seconds to sleep.
"""


class _Block(msgspec.Struct):
    """One `with client.run():`."""

    fields: dict[str, str | None]
    """What each step says about its run."""
    has_steps: bool = False


class BaseClient(ABC):
    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        agent: str | None = None,
        timeout_s: float = 130,
        user: str | None = None,
        on_hold: OnHold | None = None,
        team: str | None = None,
    ) -> None:
        self._http_options = _http_options(url, token, team, timeout_s)
        self._agent = agent
        self._user = user
        self._on_hold = on_hold
        self._run: ContextVar[_Block | None] = ContextVar("run", default=None)
        self._open()

    @abstractmethod
    def _open(self) -> None:
        """Make the HTTP client from `_http_options`."""

    @contextmanager
    def run(
        self,
        run_id: str | None = None,
        *,
        workflow: str | None = None,
        version: str | None = None,
        owner: str | None = None,
        user: str | None = None,
    ) -> Iterator[str]:
        """Steps inside the block belong to this run, and share its provenance. A member names the run's `owner`.

        The end of the block completes a run of your own as `success`, or as `failed` after an exception.
        """
        run_id, outer = run_id or uuid.uuid4().hex, self._run.get()
        block = _Block({"run_id": run_id, "workflow": workflow, "owner": owner, "user": user or self._user})
        if version is not None:
            block.fields["version"] = version
        token, failure = self._run.set(block), None
        try:
            yield run_id
        except BaseException as error:
            failure = _failure_of(error)
            raise
        finally:
            self._run.reset(token)
            if outer is not None and outer.fields["run_id"] == run_id:
                outer.has_steps |= block.has_steps
            elif block.has_steps:
                outcome = {"status": "failed" if failure else "success", "error_summary": failure, "provisional": True}
                path = f"/v1/runs/{quote(run_id, safe='')}/complete"
                self._report(run_id, Request("POST", path, msgspec.json.encode(outcome)))

    @abstractmethod
    def _report(self, run_id: str, completion: Request) -> None:
        """Send the request that completes a run. It must be sent inside `_reporting`."""

    @contextmanager
    def _reporting(self) -> Iterator[float]:
        """Yield the time limit. The work is already done, so no error here may fail it or hide its own exception."""
        try:
            yield min(self._http_options["timeout"] or _COMPLETION_TIMEOUT_S, _COMPLETION_TIMEOUT_S)
        except Exception as error:
            logger.warning("The end of a run could not be reported: %s", error)

    def _ask(self, query: str, context: Mapping[str, Any] | None, wait_s: float) -> Talk[Answer]:
        deadline = time.monotonic() + wait_s
        status, reply = yield from _exchange("POST", "/v1/ask", {"query": query, "context": context})
        while status == 202 and time.monotonic() < deadline:
            yield _POLL_S
            status, reply = yield from _exchange("GET", f"/v1/runs/{quote(reply['run_id'])}/answer")
        return _read(status, reply, Answer)

    def _check(self, kind: Kind, content: Any, tool: str | None, to: str | None, wait_s: float) -> Talk[Verdict]:
        if (block := self._run.get()) is None:
            # A run of its own for each step would forget what the others had read.
            raise ClientError("A step needs a run: use `with client.run():`.")
        step: dict[str, Any] = {**block.fields, "kind": kind, "agent": self._agent, "tool": tool, "to": to}
        step["args" if kind == "tool_call" else "content"] = content
        deadline = time.monotonic() + wait_s
        verdict = yield from _verdict_on(step)
        block.has_steps = True
        if verdict.user_decides and self._on_hold is not None:
            args, other = step.get("args"), step.get("content")
            hold = Hold(kind, tool, args, other, verdict.rule or "", verdict.reason or "", verdict.approval_id or "")
            if not (yield from _ask_user(self._on_hold, hold, block.fields["user"] or _UNNAMED_USER)):
                return verdict
        while verdict.decision == "hold":
            _, approval = yield from _exchange("GET", f"/v1/gate/approvals/{verdict.approval_id}")
            if approval.get("status") != "pending":
                decided = verdict.approval_id
                verdict = yield from _verdict_on(step | {"approval_id": decided})
                # After the user's yes, another rule may hold the step under a new approval.
                if verdict.decision != "hold" or verdict.approval_id == decided:
                    break
            if time.monotonic() >= deadline:
                break
            yield _POLL_S
        return verdict

    def _clear(self, kind: Kind, content: Any, tool: str | None = None, wait_s: float = 0) -> Talk[Any]:
        """Return the content to continue with. It is the given object itself, unless something was redacted."""
        sent = msgspec.json.decode(msgspec.json.encode(content, enc_hook=_as_data))
        verdict = yield from self._check(kind, sent, tool, None, wait_s)
        if verdict.decision != "allow":
            raise Refused(
                verdict.reason or "", verdict.rule, verdict.approval_id if verdict.decision == "hold" else None
            )
        if kind == "tool_call":
            return {
                name: content[name] if sent.get(name, ...) == value else value
                for name, value in (verdict.args or {}).items()
            }
        return content if verdict.content == sent else verdict.content

    def _clear_call(
        self, function: Callable[..., Any], name: str, args: Any, kwargs: Any, wait_s: float
    ) -> Talk[inspect.BoundArguments]:
        """Check a call's arguments, including defaults. Each item of `**options` counts as an argument."""
        bound = inspect.signature(function).bind(*args, **kwargs)
        bound.apply_defaults()
        parameters = bound.signature.parameters
        rest = next((key for key, parameter in parameters.items() if parameter.kind is parameter.VAR_KEYWORD), None)
        named = {key: value for key, value in bound.arguments.items() if key not in (rest, "self", "cls")}
        allowed = yield from self._clear("tool_call", {**bound.arguments.get(rest or "", {}), **named}, name, wait_s)
        bound.arguments.update({key: allowed.pop(key) for key in named})
        if rest is not None:
            bound.arguments[rest] = allowed
        return bound


def _http_options(url: str | None, token: str | None, team: str | None, timeout_s: float) -> dict[str, Any]:
    """Return the arguments for an httpx client. The environment supplies what the caller left out."""
    token = token or os.environ.get("GENIE_TOKEN")
    if not token:
        raise ClientError("Pass a token, or set GENIE_TOKEN. `genie token` makes one.")
    url = url or os.environ.get("GENIE_URL", "http://127.0.0.1:8080")
    try:
        network = httpx_options(url)
    except BadNetworkSetting as error:
        raise ClientError(error.detail) from None
    # A token that was read from a file can bring the file's byte-order mark and line end along.
    token = token.strip().removeprefix("\ufeff")
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    if team := team or os.environ.get("GENIE_TEAM"):
        try:
            headers["X-Genie-Team"] = msgspec.convert(team, TeamName)
        except msgspec.ValidationError:
            raise ClientError("A team's name has up to 64 letters, digits, dots, dashes and underscores.") from None
    return network | {"base_url": url, "headers": headers, "timeout": timeout_s}


def _failure_of(error: BaseException) -> str | None:
    """Name only the exception's type, since its text may hold content."""
    if isinstance(error, GeneratorExit) or (isinstance(error, SystemExit) and not error.code):
        return None
    rule = f" ({error.rule})" if isinstance(error, Refused) and error.rule else ""
    return f"The run ended with {type(error).__name__}{rule}."


def _ask_user(on_hold: OnHold, hold: Hold, user: str) -> Talk[bool]:
    """Ask the user, and report their choice.

    Return false if they said no after an operator had decided, so that the operator's yes does not override them.
    """
    choice = yield partial(on_hold, hold)
    if choice is None:
        return True
    # Any other value is a mistake. Read as true, the answer "no" would approve the step.
    if not isinstance(choice, bool) and choice not in ("once", "run"):
        raise ClientError(f'on_hold must return True, False, "once", "run" or None, not {choice!r}.')
    answer = {"approve": bool(choice), "user": user, "scope": "run" if choice == "run" else "once"}
    status, reply = yield from _exchange("POST", f"/v1/gate/approvals/{hold.approval_id}/confirm", answer)
    if status == 409:
        return bool(choice)
    _read(status, reply, dict)
    return True


def _verdict_on(step: dict[str, Any]) -> Talk[Verdict]:
    status, reply = yield from _exchange("POST", "/v1/gate", step)
    return _read(status, reply, Verdict)


def _exchange(method: str, path: str, body: Any = None) -> Talk[tuple[int, dict[str, Any]]]:
    status, content = yield Request(method, path, None if body is None else msgspec.json.encode(body))
    try:
        return status, msgspec.json.decode(content, type=dict[str, Any])
    except msgspec.DecodeError:
        raise ServerAway(f"The server answered HTTP {status} with no JSON object.") from None


def _read(status: int, reply: dict[str, Any], shape: type[T]) -> T:
    if status >= 500:
        raise ServerAway(str(reply.get("detail", f"The server answered HTTP {status}.")))
    if status != 200:
        raise Refused(str(reply.get("detail")), reply.get("rule"), reply.get("approval_id"))
    try:
        return msgspec.convert(reply, shape)
    except msgspec.ValidationError as error:
        raise ServerAway(f"The server's answer is not understood: {error}.") from None


def _as_data(value: object) -> Any:
    """Encode a Pydantic model by its fields, and any other object as the text that a model would see."""
    dump = getattr(value, "model_dump", None)
    return dump(mode="json") if callable(dump) else str(value)
