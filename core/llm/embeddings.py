"""Embeddings from a provider's OpenAI-compatible route."""

import asyncio

import msgspec

from genie_mesh.core.llm.provider import ProviderFailure
from genie_mesh.core.llm.settings import ProviderSettings
from genie_mesh.core.llm.types import LlmUnavailable


class _Embedding(msgspec.Struct):
    embedding: list[float]
    index: int = 0


class _Reply(msgspec.Struct):
    data: list[_Embedding]


async def embed(provider: ProviderSettings, texts: list[str], timeout_s: float) -> list[list[float]]:
    import httpx

    from genie_mesh.core.llm.transport import as_failures, client_options

    url = provider.openai_url
    try:
        with as_failures():
            async with (
                asyncio.timeout(timeout_s),
                httpx.AsyncClient(base_url=url, **client_options(url, provider.api_key_env)) as client,
            ):
                response = await client.post("embeddings", json={"model": provider.model, "input": texts})
                reply = msgspec.json.decode(response.raise_for_status().content, type=_Reply)
    except ProviderFailure as failure:
        raise LlmUnavailable(f"The embeddings provider {failure}.") from None
    return [each.embedding for each in sorted(reply.data, key=lambda each: each.index)]
