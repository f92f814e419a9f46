"""OpenAI's embeddings API."""

from typing import Any

from msgspec import Struct

from genie_mesh.app.adapters.llm.content import Body, validated
from genie_mesh.app.adapters.llm.openai import openai_api
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.llm.types import Prompt
from genie_mesh.core.section import Name

API = openai_api("embeddings")


class EmbeddingsRequest(Struct):
    input: str | list[Any]
    model: Name


def parse_request(body: Body) -> EmbeddingsRequest:
    request = validated(body, EmbeddingsRequest)
    if not all(isinstance(text, str) for text in request.input if isinstance(request.input, list)):
        remedy = "With LangChain, set check_embedding_ctx_length=False."
        raise InvalidInput(f"input: token ids cannot be checked, so send text. {remedy}")
    return request


def prompt_of(request: EmbeddingsRequest) -> Prompt:
    """An embedding has no output tokens, and 1 is the least that can be reserved."""
    return Prompt(
        [{"role": "user", "content": request.input}], model=request.model, max_tokens=1, operation="embeddings"
    )
