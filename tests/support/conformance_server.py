"""An MCP server with the tools, resources and prompts that `@modelcontextprotocol/conformance` expects."""

import asyncio
import json
import socket
import sys
import warnings

import uvicorn
from mcp import MCPDeprecationWarning, MCPError, types
from mcp.server import Server

PNG = "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mP8z8DwHwAFBQIAX8jx0gAAAABJRU5ErkJggg=="
WAV = "UklGRiYAAABXQVZFZm10IBAAAAABAAEAQB8AAAB9AAACABAAZGF0YQIAAAAAAA=="
IMAGE = {"type": "image", "data": PNG, "mimeType": "image/png"}


def text(words):
    return {"type": "text", "text": words}


def embedded(uri, words):
    return {"type": "resource", "resource": {"uri": uri, "mimeType": "text/plain", "text": words}}


def titled(noun):
    return [{"const": f"value{n}", "title": f"{nth} {noun}"} for n, nth in enumerate(["First", "Second", "Third"], 1)]


OPTIONS = {"type": "string", "enum": ["option1", "option2", "option3"]}
CONTENTS = {
    "test_simple_text": [text("This is a simple text response for testing.")],
    "test_image_content": [IMAGE],
    "test_audio_content": [{"type": "audio", "data": WAV, "mimeType": "audio/wav"}],
    "test_embedded_resource": [embedded("test://embedded-resource", "This is an embedded resource content.")],
    "test_multiple_content_types": [text("Three kinds:"), IMAGE, embedded("test://mixed-content-resource", "Data.")],
    "test_error_handling": [text("This tool intentionally returns an error for testing")],
}
FORMS = {
    "test_elicitation": {"username": {"type": "string"}, "email": {"type": "string"}},
    "test_elicitation_sep1034_defaults": {
        "name": {"type": "string", "default": "John Doe"},
        "age": {"type": "integer", "default": 30},
        "score": {"type": "number", "default": 95.5},
        "status": {"type": "string", "enum": ["active", "inactive", "pending"], "default": "active"},
        "verified": {"type": "boolean", "default": True},
    },
    "test_elicitation_sep1330_enums": {
        "untitledSingle": OPTIONS,
        "titledSingle": {"type": "string", "oneOf": titled("Option")},
        "legacyEnum": {"type": "string", "enum": ["opt1", "opt2", "opt3"], "enumNames": ["One", "Two", "Three"]},
        "untitledMulti": {"type": "array", "items": OPTIONS},
        "titledMulti": {"type": "array", "items": {"anyOf": titled("Choice")}},
    },
}
TOOLS = [*CONTENTS, *FORMS, "test_tool_with_logging", "test_tool_with_progress", "test_sampling"]
RESOURCES = {
    "test://static-text": {"mimeType": "text/plain", "text": "This is the content of the static text resource."},
    "test://static-binary": {"mimeType": "image/png", "blob": PNG},
    "test://watched-resource": {"mimeType": "text/plain", "text": "Watch this."},
}
PROMPTS = {
    "test_simple_prompt": lambda: [text("This is a simple prompt for testing.")],
    "test_prompt_with_arguments": lambda arg1, arg2: [text(f"Prompt with arguments: arg1='{arg1}', arg2='{arg2}'")],
    "test_prompt_with_embedded_resource": lambda **given: [embedded(given["resourceUri"], "Embedded."), text("Read.")],
    "test_prompt_with_image": lambda: [IMAGE, text("Please analyze the image above.")],
}


async def call_tool(context, params):
    name, arguments, session, request = params.name, params.arguments or {}, context.session, context.request_id
    content = CONTENTS.get(name, [text("Done.")])
    if name in FORMS:
        schema = {"type": "object", "properties": FORMS[name]}
        answer = await session.elicit_form(arguments.get("message", "Please fill this in."), schema, request)
        content = [text(f"Elicitation completed: action={answer.action}, content={json.dumps(answer.content)}")]
    elif name == "test_sampling":
        question = types.SamplingMessage(role="user", content=text(arguments["prompt"]))
        reply = await session.create_message([question], max_tokens=100, related_request_id=request)
        content = [text(f"LLM response: {reply.content.text}")]
    elif name == "test_tool_with_logging":
        for stage in ("execution started", "processing data", "execution completed"):
            await session.send_log_message("info", f"Tool {stage}", related_request_id=request)
            await asyncio.sleep(0.05)
    elif name == "test_tool_with_progress":
        for done in (0, 50, 100):
            await session.report_progress(done, 100)
            await asyncio.sleep(0.05)
    return types.CallToolResult(content=content, is_error=name == "test_error_handling")


async def read_resource(_, params):
    body = RESOURCES.get(params.uri)
    if params.uri.startswith("test://template/"):
        body = {"mimeType": "text/plain", "text": f"Data for ID: {params.uri.split('/')[3]}"}
    if body is None:
        raise MCPError(-32002, "Resource not found")
    return types.ReadResourceResult(contents=[{"uri": params.uri, **body}])


async def get_prompt(_, params):
    blocks = PROMPTS[params.name](**params.arguments or {})
    return types.GetPromptResult(messages=[{"role": "user", "content": block} for block in blocks])


def always(result):
    async def handler(*_):
        return result

    return handler


def described(name, **fields):
    return {"name": name, "description": "For the conformance suite.", **fields}


class WithSessions:
    """The suite tests the protocol's form with `initialize`, so this server offers no other."""

    def __init__(self, app):
        self.app = app

    async def __call__(self, scope, receive, send):
        if (b"mcp-method", b"server/discover") not in scope.get("headers", ()):
            return await self.app(scope, receive, send)
        await send({"type": "http.response.start", "status": 400, "headers": []})
        return await send({"type": "http.response.body", "body": b""})


if __name__ == "__main__":
    warnings.simplefilter("ignore", MCPDeprecationWarning)
    template = described("data", uriTemplate="test://template/{id}/data")
    tools = [described(name, inputSchema={"type": "object"}) for name in TOOLS]
    server = Server(
        "conformance",
        version="1",
        on_list_tools=always(types.ListToolsResult(tools=tools)),
        on_list_resources=always(types.ListResourcesResult(resources=[described(uri, uri=uri) for uri in RESOURCES])),
        on_list_resource_templates=always(types.ListResourceTemplatesResult(resource_templates=[template])),
        on_list_prompts=always(types.ListPromptsResult(prompts=[*map(described, PROMPTS)])),
        on_call_tool=call_tool,
        on_read_resource=read_resource,
        on_get_prompt=get_prompt,
        on_completion=always(types.CompleteResult(completion=types.Completion(values=["paris", "park"]))),
        on_subscribe_resource=always(types.EmptyResult()),
        on_unsubscribe_resource=always(types.EmptyResult()),
        on_set_logging_level=always(types.EmptyResult()),
    )
    config = uvicorn.Config(WithSessions(server.streamable_http_app()), log_level="error")
    uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])
