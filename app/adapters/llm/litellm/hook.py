"""What LiteLLM sends before and after its call of a model, and what it takes as an answer."""

from typing import Any, Literal

import msgspec
from msgspec import Struct, field
from msgspec.structs import replace

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import Name, RunId
from genie_mesh.governance.model.session_request import MAX_USER_CHARS, SessionRequest

_VALUE_WITHHELD = "[present]"
_UNSEEN_TOOLS = ("custom", "computer", "computer_use_preview", "local_shell", "shell", "apply_patch")


class Client(Struct, rename=lambda name: f"user_api_key_{name}"):
    hash: str | None = None
    user_id: str | None = None
    team_id: str | None = None
    end_user_id: str | None = None


class Options(Struct):
    reply_redaction: Literal["rewrite", "block"] = "rewrite"
    """LiteLLM drops the rewrite of a buffered stream, and a hook does not show whether its reply is streamed."""


class Hook(Struct):
    input_type: Literal["request", "response"]
    litellm_call_id: str | None = None
    model: str | None = None
    texts: list[str] | None = None
    structured_messages: list[dict[str, Any]] | None = None
    """Only before the call: the history in the chat API's form, whichever API the client speaks."""
    tool_calls: list[dict[str, Any]] | None = None
    tools: list[dict[str, Any]] | None = None
    request_data: Client = field(default_factory=Client)
    request_headers: dict[str, str] | None = None
    additional_provider_specific_params: Options | None = None

    @property
    def end_user(self) -> tuple[str, ...]:
        return ("litellm", *(each or "" for each in msgspec.structs.astuple(self.request_data)))

    @property
    def options(self) -> Options:
        return self.additional_provider_specific_params or Options()

    @property
    def is_from_messages_api(self) -> bool:
        return "anthropic-version" in map(str.lower, self.request_headers or ())

    @property
    def unseen_tools(self) -> list[str]:
        """The types of the offered tools whose calls a client would get without LiteLLM showing them to us."""
        tools = [] if self.is_from_messages_api else self.tools or []
        asks = any(tool.get("type") == "mcp" and tool.get("require_approval") != "never" for tool in tools)
        return sorted(
            {tool["type"] for tool in tools if tool.get("type") in _UNSEEN_TOOLS} | ({"mcp"} if asks else set())
        )

    def named_run(self) -> str | None:
        return self._header("Run", RunId)

    def described(self, request: SessionRequest) -> SessionRequest:
        """Add what LiteLLM's client says of itself. The headers that LiteLLM's operator set come first."""
        agent = self._header("Agent", Name)
        return replace(
            request,
            agent=request.agent or agent,
            claimed_agents=(*request.claimed_agents, *([agent] if agent else [])),
            workflow=request.workflow or self._header("Workflow", Name),
            version=request.version or self._header("Version", Name),
            end_user=request.end_user or (self.request_data.end_user_id or "")[:MAX_USER_CHARS] or None,
        )

    def _header(self, name: str, type_: Any) -> str | None:
        headers = {key.lower(): value for key, value in (self.request_headers or {}).items()}
        if not (given := headers.get(f"x-genie-{name.lower()}")):
            return None
        if given == _VALUE_WITHHELD:
            raise InvalidInput(f"LiteLLM hid the value of X-Genie-{name}. Add it to the guardrail's `extra_headers`.")
        try:
            return str(msgspec.convert(given, type_))
        except msgspec.ValidationError as error:
            raise InvalidInput(f"The header X-Genie-{name} is wrong: {error}.") from None


class Answer(Struct, omit_defaults=True):
    action: Literal["NONE", "BLOCKED", "GUARDRAIL_INTERVENED"]
    blocked_reason: str | None = None
    texts: list[str] | None = None
    structured_messages: list[Body] | None = None
