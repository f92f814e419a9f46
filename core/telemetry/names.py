"""The name of every span and attribute. Nothing is emitted under a name that is not here."""

from enum import StrEnum


class SpanName(StrEnum):
    """A name that ends in a space or a colon is followed by its subject."""

    HTTP = "http "
    PUBLISH = "bus.publish"
    HANDLE = "agent.handle"
    EVALUATE = "governance.evaluate"
    LLM = "llm.complete"
    TOOL = "execute_tool "


class EventName(StrEnum):
    PROMPT = "llm.prompt"


class Attr(StrEnum):
    HTTP_METHOD = "http.request.method"
    HTTP_ROUTE = "http.route"
    HTTP_STATUS = "http.response.status_code"
    USER_ID = "user.id"
    USER_ROLE = "user.role"
    RUN_ID = "run.id"
    MSG_ID = "msg.id"
    MSG_FROM = "msg.from"
    MSG_TO = "msg.to"
    MSG_TYPE = "msg.type"
    AGENT_ID = "agent.id"
    DECISION = "governance.decision"
    RULE = "governance.rule"
    STEP_KIND = "governance.step"
    SHADOW_RULES = "governance.shadow_rules"
    DATA_SOURCE = "data.source"
    DATA_TRUST = "data.trust"
    PROVENANCE_ID = "data.provenance_id"
    ERROR_TYPE = "error.type"
    TOOL_NAME = "gen_ai.tool.name"
    OPERATION = "gen_ai.operation.name"
    PROVIDER = "gen_ai.provider.name"
    REQUEST_MODEL = "gen_ai.request.model"
    RESPONSE_MODEL = "gen_ai.response.model"
    FINISH_REASONS = "gen_ai.response.finish_reasons"
    INPUT_TOKENS = "gen_ai.usage.input_tokens"
    OUTPUT_TOKENS = "gen_ai.usage.output_tokens"
    REASONING_TOKENS = "gen_ai.usage.reasoning.output_tokens"
    MAX_TOKENS = "gen_ai.request.max_tokens"
    TEMPERATURE = "gen_ai.request.temperature"
    FIRST_CHUNK = "gen_ai.response.time_to_first_chunk"
    INPUT_MESSAGES = "gen_ai.input.messages"
    PROVIDER_ID = "llm.provider"
    COST_MICROS = "llm.cost_micros"
    PROMPT_HASH = "llm.prompt.hash"
    PROMPT_LENGTH = "llm.prompt.length"
