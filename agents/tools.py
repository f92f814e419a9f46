"""The tools that agents on the bus can call."""

import inspect
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import msgspec

from genie_mesh.agents.loading import awaitable, load_object
from genie_mesh.agents.settings import MeshSettings, ToolSettings
from genie_mesh.core.errors import InvalidInput, UpstreamFailed
from genie_mesh.core.llm.types import ToolSpec


class ToolFailed(UpstreamFailed):
    """A tool raised. The agent that called it is not at fault."""


@dataclass(frozen=True, slots=True)
class Tool:
    spec: ToolSpec
    call: Callable[[Mapping[str, Any]], Awaitable[Any]]


def load_tools(defined: Mapping[str, ToolSettings], mesh: MeshSettings) -> dict[str, Tool]:
    tools = {
        name: _function_tool(name, load_object(tool.handler, {}, f"tools.{name}.handler"), tool.description)
        for name, tool in defined.items()
        if tool.handler is not None
    }
    for name, agent in mesh.agents.items():
        for glob in agent.tools:
            if not any(fnmatchcase(tool, glob) for tool in tools):
                raise InvalidInput(f"mesh.agents.{name}.tools: no tool `{glob}` has a `handler` under `tools`.")
    return tools


def _function_tool(name: str, function: Callable[..., Any], description: str | None) -> Tool:
    """The function's signature is the schema that the model sees."""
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
