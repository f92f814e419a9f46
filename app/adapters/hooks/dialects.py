"""What each client's hook events mean, and the answers that it understands."""

from abc import ABC, abstractmethod
from typing import Annotated, Any, ClassVar, Literal

from msgspec import Meta, Struct

from genie_mesh.core.section import Name

Moment = Literal["prompt", "before", "after", "answer"]
Reply = dict[str, Any]


class HookEvent(Struct):
    """The fields of a client's event that the server reads. It ignores all others."""

    hook_event_name: Name
    session_id: Name
    cwd: Annotated[str, Meta(max_length=4096)] = ""
    permission_mode: str | None = None
    agent_id: str | None = None
    prompt: str | None = None
    source: str | None = None
    tool_name: Name | None = None
    tool_input: Any = None
    tool_use_id: Name | None = None
    tool_response: Any = None
    error: Any = None
    is_interrupt: bool | None = None
    last_assistant_message: str | None = None
    prompt_response: str | None = None


class Dialect(ABC):
    """The events and answers of one coding client."""

    moments: ClassVar[dict[str, Moment]]

    @abstractmethod
    def prompts(self, event: HookEvent) -> bool:
        """True if the client runs a call only after asking its user, once a hook has told it to ask."""

    @abstractmethod
    def before(self, decision: Literal["ask", "deny"], reason: str) -> Reply: ...

    def is_typed(self, event: HookEvent) -> bool:
        """False for a prompt that the client sends by itself, such as a task's report or a scheduled prompt."""
        is_report = (event.prompt or "").lstrip().startswith("<task-notification>")
        return event.source in (None, "user", "sdk") and not is_report

    def block(self, reason: str) -> Reply:
        """Refuse a prompt or a result."""
        return {"decision": "block", "reason": reason}

    def result(self, event: HookEvent) -> Any:
        """Return the part of a tool's result that the model reads."""
        return event.tool_response


class ClaudeCode(Dialect):
    moments: ClassVar[dict[str, Moment]] = {
        "UserPromptSubmit": "prompt",
        "PreToolUse": "before",
        "PostToolUse": "after",
        "PostToolUseFailure": "after",
        "Stop": "answer",
    }

    def prompts(self, event: HookEvent) -> bool:
        return event.permission_mode in ("default", "acceptEdits", "plan", "auto")

    def before(self, decision: Literal["ask", "deny"], reason: str) -> Reply:
        said = {"permissionDecision": decision, "permissionDecisionReason": reason}
        return {"hookSpecificOutput": {"hookEventName": "PreToolUse", **said}}

    def block(self, reason: str) -> Reply:
        # The model would read a blocked result all the same, so the turn is ended.
        return super().block(reason) | {"continue": False, "stopReason": reason}

    def result(self, event: HookEvent) -> Any:
        if isinstance(event.tool_response, dict):
            return {name: value for name, value in event.tool_response.items() if name != "originalFile"}
        return event.error if event.tool_response is None else event.tool_response


class Codex(Dialect):
    moments = ClaudeCode.moments

    def prompts(self, event: HookEvent) -> bool:
        """Codex treats the answer `ask` as a failure of the hook, and runs the tool."""
        return False

    def before(self, decision: Literal["ask", "deny"], reason: str) -> Reply:
        return ClaudeCode().before("deny", reason)


class GeminiCli(Dialect):
    moments: ClassVar[dict[str, Moment]] = {
        "BeforeAgent": "prompt",
        "BeforeTool": "before",
        "AfterTool": "after",
        "AfterAgent": "answer",
    }

    def prompts(self, event: HookEvent) -> bool:
        """Gemini CLI's events name no mode. A hook's `ask` overrides every approval mode."""
        return True

    def before(self, decision: Literal["ask", "deny"], reason: str) -> Reply:
        # Its permission prompt shows only `systemMessage`.
        return {"decision": decision, "reason": reason, "systemMessage": reason}

    def block(self, reason: str) -> Reply:
        return {"decision": "deny", "reason": reason}

    def result(self, event: HookEvent) -> Any:
        response = event.tool_response
        return response.get("llmContent", response) if isinstance(response, dict) else response


DIALECTS: dict[str, Dialect] = {"claude-code": ClaudeCode(), "codex": Codex(), "gemini-cli": GeminiCli()}
