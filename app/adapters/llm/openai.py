"""What OpenAI's APIs share."""

import msgspec

from genie_mesh.app.adapters.llm.content import Body
from genie_mesh.app.adapters.llm.converter import Api
from genie_mesh.app.api.problems import Problem
from genie_mesh.core.json_value import as_text


def openai_api(path: str) -> Api:
    return Api(path, ("openai", "ollama"), _error, ("openai-beta",))


def end_user_of(body: Body) -> tuple[str, ...]:
    """Return the ids that name the person behind a request."""
    names = ("user", "safety_identifier")
    return tuple(f"{name} {as_text(body[name])}" for name in names if body.get(name) is not None)


def user_of(body: Body) -> str | None:
    return as_text(body.get("user") or body.get("safety_identifier") or "") or None


def _error(problem: Problem, message: str) -> Body:
    """The body is a problem document and one of OpenAI's errors at once."""
    kind = "held" if problem.approval_id else "refused" if problem.status == 403 else "error"
    error = {"message": message, "type": kind, "code": problem.rule, "param": None}
    error |= {"approval_id": problem.approval_id, "trace_id": problem.trace_id}
    return {**msgspec.to_builtins(problem), "error": error}
