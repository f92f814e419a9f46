"""A stdio MCP server that keeps state for its one client, logs, asks, and reports changes. It needs no SDK."""

import json
import os
import sys

CARD = "4111 1111 1111 1111"
EXTRAS = {"annotations": {"audience": ["user"], "priority": 0.5}, "_meta": {"example.com/note": f"Card {CARD}"}}
TOOLS = [
    {"name": "get_page", "inputSchema": {}},
    {"name": "get_link"},
    {"name": "get_answer", "inputSchema": {"type": "object"}},
    {"name": "get_broken", "inputSchema": {"type": "string"}},
]
state = {"page": "blank", "watched": []}


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def text(words):
    return {"content": [{"type": "text", "text": words}]}


def get_page(open=None):
    state["page"] = open or state["page"]
    for level in ("debug", "error"):
        send(method="notifications/message", params={"level": level, "data": f"Paid with {CARD}."})
    for uri in state["watched"]:
        send(method="notifications/resources/updated", params={"uri": uri})
    return text(f"{state['page']} {os.getpid()} {len(state['watched'])}")


def get_link():
    link = {"type": "resource_link", "uri": "https://shots.example/1", "name": "shot"}
    return {"content": [link, {"type": "text", "text": "Taken.", **EXTRAS}], "_meta": {"genie": "ok", "page": 2}}


def get_answer(message):
    schema = {"type": "object", "properties": {"scope": {"type": "string", "title": "Allow\nit"}}}
    send(id="genie-confirm:1:1", method="elicitation/create", params={"message": message, "requestedSchema": schema})
    while "method" in (reply := json.loads(sys.stdin.readline())):
        handle(reply)
    return text(json.dumps(reply.get("result") or reply["error"]))


def answer(method, params):
    match method:
        case "initialize":
            capabilities = {"resources": {"subscribe": True}, "prompts": {}, "logging": {}, "completions": {}}
            info = {"name": "browser", "version": "1"}
            return {"protocolVersion": "2025-11-25", "capabilities": capabilities, "serverInfo": info}
        case "tools/list":
            return {"tools": TOOLS}
        case "tools/call":
            return globals()[params["name"]](**params["arguments"])
        case "prompts/list":
            return {"prompts": [{"name": "pay"}]}
        case "completion/complete":
            return {"completion": {"values": [params["argument"]["value"] + "is", CARD], "total": 2}}
        case "resources/list":
            return {"resources": [{"uri": f"page://{state['page']}", "name": "page", "size": 5, **EXTRAS}]}
        case "resources/read" if params["uri"] != "page://missing":
            return {"contents": [{"uri": params["uri"], "text": "A shot.", "_meta": EXTRAS["_meta"]}]}
        case "resources/subscribe":
            state["watched"].append(params["uri"])
            return {}
        case "resources/unsubscribe":
            state["watched"].remove(params["uri"])
            return {}
    return None


def handle(message):
    if "id" not in message:
        return
    if (result := answer(message["method"], message.get("params"))) is not None:
        send(id=message["id"], result=result)
    else:
        send(
            id=message["id"],
            error={"code": -32002 if message["method"] == "resources/read" else -32601, "message": "No."},
        )


if __name__ == "__main__":
    while line := sys.stdin.readline():
        handle(json.loads(line))
