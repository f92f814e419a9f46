"""How the scripted model answers in the Gemini API, which the proxy does not speak but Gemini CLI does."""

import json

from support.model_apis import EVENTS, JSON


def _content(reply):
    parts = [{"text": reply.text}] if reply.text else []
    parts += [{"functionCall": {"name": name, "args": args}} for name, args in reply.tool_calls]
    read, written, *_ = reply.usage or (0, 0)
    usage = {"promptTokenCount": read, "candidatesTokenCount": written, "totalTokenCount": read + written}
    candidate = {"index": 0, "content": {"role": "model", "parts": parts}, "finishReason": reply.finish or "STOP"}
    return json.dumps({"candidates": [candidate], "usageMetadata": usage}).encode()


def generate(request, reply):
    return JSON, _content(reply)


def stream(request, reply):
    return EVENTS, b"data: " + _content(reply) + b"\n\n"
