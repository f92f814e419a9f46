"""The route that LiteLLM calls."""

from litestar import post
from litestar.params import JSONBody

from genie_mesh.app.adapters.llm.content import Offer, definitions_in
from genie_mesh.app.adapters.llm.litellm.guardrail import Guardrail
from genie_mesh.app.adapters.llm.litellm.hook import Answer, Hook
from genie_mesh.app.api.body_limit import SENT_TWICE, WITH_HISTORY, WITH_MEDIA
from genie_mesh.app.api.call import Call, Routes
from genie_mesh.app.api.roles import for_roles


def routes(guardrail: Guardrail, offer: Offer) -> Routes:
    @post(
        "/beta/litellm_basic_guardrail_api",
        opt=for_roles("agent") | WITH_MEDIA | WITH_HISTORY | SENT_TWICE,
        status_code=200,
    )
    async def litellm_guardrail(request: Call, data: JSONBody[Hook]) -> Answer:
        """LiteLLM's generic guardrail API, for its `pre_call` and `post_call` hooks. A refusal is a 200 too."""
        offer(request.caller.subject, definitions_in(data.tools or ()))
        return await request.while_connected(guardrail.answer(request, data))

    return [litellm_guardrail]
