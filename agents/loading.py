"""Turns the definitions in the settings into things that can be called."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from genie_mesh.agents.handler import Context, Handler
from genie_mesh.agents.mailbox import Mailbox
from genie_mesh.agents.remote_agent import RemoteAgent
from genie_mesh.agents.settings import AgentSettings
from genie_mesh.core.imports import is_async, load_object
from genie_mesh.core.message import Message


@dataclass(frozen=True, slots=True)
class Agent:
    id: str
    settings: AgentSettings
    handler: Handler
    fallback: Handler | None
    mailbox: Mailbox


def load_agent(name: str, settings: AgentSettings) -> Agent:
    where = f"mesh.agents.{name}"
    if settings.handler is not None:
        handler: Handler = awaitable(load_object(settings.handler, settings.options, f"{where}.handler"))
    elif settings.url is not None:
        handler = RemoteAgent(settings.url, settings.api_key_env)
    else:
        handler = _instructed(settings.instructions or "")
    fallback: Handler | None = None
    if settings.fallback is not None:
        fallback = awaitable(load_object(settings.fallback, settings.options, f"{where}.fallback"))
    elif settings.fallback_text is not None:
        fallback = _fixed(settings.fallback_text)
    return Agent(name, settings, handler, fallback, Mailbox(name, settings.concurrency, settings.queue_size))


def awaitable(function: Callable[..., Any]) -> Callable[..., Awaitable[Any]]:
    """Return an async version of the function. A plain function may block, so it runs in a thread."""
    if is_async(function):
        return function

    async def in_thread(*args: Any, **kwargs: Any) -> Any:
        result = await asyncio.to_thread(function, *args, **kwargs)
        return await result if inspect.isawaitable(result) else result

    return in_thread


def _instructed(instructions: str) -> Handler:
    async def ask_the_model(message: Message, context: Context) -> str:
        return await context.complete(instructions, message.content)

    return ask_the_model


def _fixed(text: str) -> Handler:
    async def reply(message: Message, context: Context) -> str:
        return text

    return reply
