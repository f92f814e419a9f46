"""What a kill switch can stop, and why one is activated."""

from typing import Annotated, Literal

from msgspec import Meta

GLOBAL = "global"
LLM = "capability:llm.complete"

Scope = Annotated[
    str,
    Meta(
        pattern=r"^(global|capability:llm\.complete|(agent:|capability:tool\.)[^\s]([^\n]*[^\s])?)(?![\s\S])",
        max_length=220,
        description="`global`, `agent:ID`, `capability:llm.complete` or `capability:tool.NAME`",
    ),
]
Reason = Literal["policy_violation", "security_incident", "operator_request", "error_budget_exhausted"]


def of_agent(agent_id: str) -> str:
    return f"agent:{agent_id}"


def of_caller(*names: str | None) -> list[str]:
    """Return the scopes that stop a caller: the global one, and one for each name that it has or claims."""
    return [GLOBAL, *map(of_agent, filter(None, names))]


def of_tool(tool: str) -> str:
    return f"capability:tool.{tool}"
