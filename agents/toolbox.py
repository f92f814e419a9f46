"""The tools that agents on the bus can call."""

import inspect
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, NamedTuple, TypeVar

import msgspec

from genie_mesh.agents.loading import awaitable
from genie_mesh.agents.settings import MeshSettings, ToolSettings
from genie_mesh.core.errors import InvalidInput, UpstreamFailed
from genie_mesh.core.imports import load_object
from genie_mesh.core.json_value import as_json_value
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.core.signal import Signal
from genie_mesh.core.telemetry.names import Attr, SpanName
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.kill_switches import KillSwitches, SwitchedOff

log = logging.getLogger(__name__)

T = TypeVar("T")

ON_BEHALF_OF: ContextVar[str] = ContextVar("on_behalf_of")
"""The subject whose question led to the tool call that is running."""


class ToolFailed(UpstreamFailed):
    """A tool raised an exception. The agent that called it is not at fault."""


@dataclass(frozen=True, slots=True)
class Tool:
    spec: ToolSpec
    call: Callable[[Mapping[str, Any]], Awaitable[Any]]


class ToolRun(NamedTuple):
    error: str | None
    """The type of the exception that the tool raised, if any."""
    result: Any = None


class Toolbox:
    """Runs tools whose calls the gate has allowed."""

    def __init__(self, tools: Mapping[str, Tool], switches: KillSwitches, tracer: Tracer) -> None:
        self.tools = tools
        self.ran: Signal[tuple[str, str]] = Signal()
        """Emits the tool's name with `ok` or `error` after each call."""
        self._switches = switches
        self._tracer = tracer

    def specs(self, globs: Sequence[str]) -> list[ToolSpec]:
        return [tool.spec for name, tool in self.tools.items() if any(fnmatchcase(name, glob) for glob in globs)]

    async def run(self, name: str, args: Mapping[str, Any], agent_id: str, subject: str) -> ToolRun:
        async def call() -> Any:
            token = ON_BEHALF_OF.set(subject)
            try:
                return as_json_value(await self.tools[name].call(args))
            finally:
                ON_BEHALF_OF.reset(token)

        try:
            return ToolRun(None, await self.observed(name, agent_id, call))
        except SwitchedOff:
            raise
        except Exception as error:
            log.warning("tool %s failed", name, exc_info=error)
            return ToolRun(type(error).__name__)

    async def observed(
        self,
        name: str,
        agent_id: str,
        call: Callable[[], Awaitable[T]],
        is_error: Callable[[T], bool] = lambda _: False,
    ) -> T:
        """Wrap a call of any tool in its kill switch and its span."""
        attributes = {Attr.OPERATION: "execute_tool", Attr.TOOL_NAME: name, Attr.AGENT_ID: agent_id}
        async with self._switches.guard(scopes.of_tool(name)):
            with self._tracer.span(SpanName.TOOL + name, attributes):
                try:
                    result = await call()
                except Exception:
                    self.ran.emit((name, "error"))
                    raise
        self.ran.emit((name, "error" if is_error(result) else "ok"))
        return result


def load_tools(defined: Mapping[str, ToolSettings], mesh: MeshSettings, *, more_to_come: bool) -> dict[str, Tool]:
    """Load the tools that have a handler, and check that each of an agent's tool globs matches one.

    With `more_to_come`, MCP servers will add tools later, so the check is skipped.
    """
    tools = {
        name: _function_tool(name, load_object(tool.handler, {}, f"tools.{name}.handler"), tool.description)
        for name, tool in defined.items()
        if tool.handler is not None
    }
    if more_to_come:
        return tools
    for name, agent in mesh.agents.items():
        for glob in agent.tools:
            if not any(fnmatchcase(tool, glob) for tool in tools):
                raise InvalidInput(f"mesh.agents.{name}.tools: no tool `{glob}` has a `handler` under `tools`.")
    return tools


def _function_tool(name: str, function: Callable[..., Any], description: str | None) -> Tool:
    """Wrap a function as a tool. Its signature becomes the schema that the model sees."""
    named = [
        parameter
        for parameter in inspect.signature(function, eval_str=True).parameters.values()
        if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    schemas, definitions = msgspec.json.schema_components(
        [Any if parameter.annotation is parameter.empty else parameter.annotation for parameter in named]
    )
    parameters = {
        "type": "object",
        "properties": {parameter.name: schema for parameter, schema in zip(named, schemas, strict=True)},
        "required": [parameter.name for parameter in named if parameter.default is parameter.empty],
        **({"$defs": definitions} if definitions else {}),
    }
    run = awaitable(function)
    spec = ToolSpec(name=name, description=description or inspect.getdoc(function) or "", parameters=parameters)
    return Tool(spec, lambda args: run(**args))
