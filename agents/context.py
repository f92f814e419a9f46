"""The governed `Context` that an agent gets for one turn."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from genie_mesh.agents.bus import Bus
from genie_mesh.agents.loading import Agent
from genie_mesh.agents.mesh_run import Hop, MeshRun
from genie_mesh.agents.toolbox import Toolbox, ToolFailed, ToolRun
from genie_mesh.agents.turn_replay import Replay
from genie_mesh.core.errors import GenieError, Held, OverLimit
from genie_mesh.core.json_value import as_json_value, as_text
from genie_mesh.core.llm.types import SEND_BACK, Completion, LlmUnavailable, Prompt, ToolCall
from genie_mesh.core.telemetry.tracing import Tracer
from genie_mesh.governance.model.step import StepKind

T = TypeVar("T")

_MAX_RESERVE_S = 2.0


def less_reserve(left_s: float) -> float:
    """Return the time limit for nested work, which leaves a fallback time to run afterwards."""
    return left_s - min(_MAX_RESERVE_S, left_s / 10)


@dataclass(frozen=True, slots=True)
class Facilities:
    """The services that all turns share."""

    bus: Bus
    has_model: bool
    toolbox: Toolbox
    tracer: Tracer


class Turn:
    """Implements `Context`."""

    def __init__(self, facilities: Facilities, agent: Agent, run: MeshRun, hop: Hop, replay: Replay) -> None:
        self.deadline = run.deadline
        self._facilities = facilities
        self._agent = agent
        self._run = run
        self._hop = hop
        self._replay = replay
        self._held: Held | None = None

    @property
    def agent_id(self) -> str:
        return self._agent.id

    @property
    def run_id(self) -> str:
        return self._run.state.id

    async def send(self, to: str, content: Any) -> None:
        await self._publish(content, to, None)

    async def publish(self, topic: str, content: Any) -> None:
        await self._publish(content, None, topic)

    def require_not_held(self) -> None:
        """Raise `Held` if a step of this turn was held, even if the agent caught the first exception."""
        if self._held is not None:
            raise self._held

    async def _once(self, act: str, request: Any, result_type: Any, do: Callable[[], Awaitable[T]]) -> T:
        self.require_not_held()
        try:
            return await self._replay.once(act, request, result_type, do)
        except Held as held:
            self._held = held
            raise

    async def _publish(self, content: Any, to: str | None, topic: str | None) -> None:
        async def publish() -> None:
            self._hop.sent.append(await self._facilities.bus.publish(self._run, self._hop, value, to, topic))

        value = as_json_value(content)
        await self._once(f"send to {to}" if to else f"publish {topic}", value, None, publish)

    async def call_tool(self, name: str, args: Mapping[str, Any] | None = None) -> Any:
        given = as_json_value(dict(args or {}))
        # The call and its result are recorded separately, so that a held result does not run the tool twice.
        failure, result = await self._once(f"call {name}", given, ToolRun, lambda: self._execute(name, given))
        if failure is not None:
            raise ToolFailed(f"Tool {name} failed with {failure}.", rule="tool.error")
        return await self._once(f"read {name}", result, Any, lambda: self._require_allowed("tool_result", name, result))

    async def _execute(self, name: str, args: Any) -> ToolRun:
        allowed = await self._require_allowed("tool_call", name, args)
        if self._run.recorded is not None:
            try:
                return ToolRun(None, self._run.recorded(name, args))
            except GenieError as error:
                self._run.fail(error)
                raise
        await self._run.session.durable()
        return await self._facilities.toolbox.run(name, allowed, self.agent_id, self._run.session.caller.key)

    async def _require_allowed(self, kind: StepKind, tool: str, content: Any) -> Any:
        step = self._run.session.step(kind, content, agent=self.agent_id, tool=tool, by_fallback=self._hop.degraded)
        return await self._facilities.bus.require_allowed(self._run, step, self._hop)

    async def complete(self, instructions: str, content: Any) -> str:
        settings = self._agent.settings
        tools = self._facilities.toolbox.specs(settings.tools)
        messages = [
            {"role": "system", "content": instructions},
            {"role": "user", "content": as_text(content)},
        ]
        for rounds_left in range(settings.max_tool_rounds, -1, -1):
            prompt = Prompt(messages=messages, tools=tools, model=settings.model)
            # The prompt is not compared, since it may hold the time. The model's reply must stay the same on replay.
            completion = await self._once("complete", None, Completion, partial(self._ask_model, prompt))
            if not completion.tool_calls:
                return completion.text
            if rounds_left:
                results = [await self._answer(call) for call in completion.tool_calls]
                messages = [*messages, assistant_turn(completion), *results]
        raise OverLimit(
            f"Agent {self.agent_id} passed max_tool_rounds, which is {settings.max_tool_rounds}.",
            rule="limits.tool_rounds",
        )

    async def _ask_model(self, prompt: Prompt) -> Completion:
        left_s = less_reserve(self.deadline - asyncio.get_running_loop().time())
        completion = await self._run.session.complete(prompt, self.agent_id, left_s)
        hop, usage = self._hop, completion.usage
        if usage.input_tokens is not None and usage.output_tokens is not None:
            hop.tokens = (hop.tokens or 0) + usage.input_tokens + usage.output_tokens
        if completion.cost_micros is not None:
            hop.cost_micros = (hop.cost_micros or 0) + completion.cost_micros
        _require_whole(completion)
        return completion

    async def _answer(self, call: ToolCall) -> dict[str, Any]:
        try:
            result = await self.call_tool(call.name, call.arguments)
        except ToolFailed as error:
            result = {"error": error.detail}
        return {"role": "tool", "tool_call_id": call.id, "content": as_text(result)}


def _require_whole(completion: Completion) -> None:
    """Raise if the model's reply is cut off or blank, so that the agent's fallback takes over."""
    if completion.finish_reason in ("length", "model_length", "content_filter"):
        detail = f"The model's reply was cut off, with the finish reason `{completion.finish_reason}`."
        raise LlmUnavailable(detail, rule="llm.cut_off")
    if not (completion.tool_calls or completion.text.strip()):
        raise LlmUnavailable("The model replied with nothing.", rule="llm.empty")


def assistant_turn(completion: Completion) -> dict[str, Any]:
    calls = [call.in_chat_shape() for call in completion.tool_calls]
    turn: dict[str, Any] = {"role": "assistant", "content": completion.text, "tool_calls": calls}
    return turn | {SEND_BACK: {completion.provider: completion.send_back}} if completion.send_back else turn
