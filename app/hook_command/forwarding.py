"""Sends one hook event to the server, and blocks the step if no decision comes back.

It runs before every tool call, so it imports nothing but a few modules of the standard library.
"""

import http.client
import ipaddress
import json
import os
import sys
import threading
from urllib.parse import SplitResult, unquote, urlsplit

from genie_mesh.app.hook_command.clients import CLIENTS, DEADLINE_S, saved_path

BLOCK = 2
"""All three clients treat this exit code as a refusal, with the reason on stderr. On any other, they go ahead."""

_DEFAULT_URL = "http://127.0.0.1:8080"
_MAX_ANSWER_BYTES = 1 << 20


class NoDecision(Exception):
    pass


def relay(client: str, wait_s: int = 0, deadline_s: float = DEADLINE_S) -> int:
    """Answer the event on stdin, and return the exit code."""
    exchange = _Exchange(client, wait_s)
    # A socket's timeout covers neither a name lookup nor an answer that trickles in.
    thread = threading.Thread(target=exchange.run, daemon=True)
    thread.start()
    thread.join(wait_s + deadline_s)
    if exchange.answer is not None:
        sys.stdout.write(json.dumps(exchange.answer) + "\n")
        return 0
    problem = exchange.problem or f"{exchange.awaited} within {wait_s + deadline_s:g} s."
    if exchange.event_name in CLIENTS[client].reported:
        sys.stdout.write(json.dumps({"systemMessage": f"Genie Mesh will block every step. {problem}"}) + "\n")
        return 0
    sys.stderr.write(f"Genie Mesh blocked this step, because it could not be checked. {problem}\n")
    return BLOCK


class _Exchange:
    def __init__(self, client: str, wait_s: int) -> None:
        self.event_name: object = None
        self.answer: dict[str, object] | None = None
        self.problem: str | None = None
        self.awaited = "No event came on stdin"
        self._client = client
        self._query = f"?wait_s={wait_s}" if wait_s else ""

    def run(self) -> None:
        try:
            event = _read_event()
            self.event_name = event.get("hook_event_name")
            url, token, team = _server(self._client)
            self.awaited = f"The server at {url} did not answer"
            path = f"/v1/hooks/{self._client}{self._query}"
            answer = request(url, token, path, json.dumps(event).encode(), team=team)
            if answer and not _is_a_refusal(answer, self._client, self.event_name):
                raise NoDecision(f"The answer from {url} is not a decision. Is that a Genie Mesh server?")
            self.answer = answer
        except NoDecision as error:
            self.problem = str(error)
        except Exception as error:
            self.problem = f"The hook failed with {type(error).__name__}."


def _read_event() -> dict[str, object]:
    try:
        # Unbuffered, since a thread that waits inside a buffered reader would abort the interpreter's exit.
        event = json.loads(getattr(sys.stdin.buffer, "raw", sys.stdin.buffer).read())
    except (AttributeError, OSError, ValueError, RecursionError) as error:
        raise NoDecision(f"The event on stdin cannot be read as JSON: {error}.") from None
    if not isinstance(event, dict):
        raise NoDecision("The event on stdin is not a JSON object.")
    return event


def _is_a_refusal(answer: dict[str, object], client: str, event_name: object) -> bool:
    """True if the client stops or asks at this answer. An `allow` would even skip the client's own prompt."""
    if event_name == "PreToolUse":
        said = answer.get("hookSpecificOutput")
        understood = ("deny",) if client == "codex" else ("deny", "ask")
        if not isinstance(said, dict):
            return False
        return said.get("hookEventName") == event_name and said.get("permissionDecision") in understood
    return answer.get("decision") in (("deny", "ask") if client == "gemini-cli" else ("block",))


def _server(client: str) -> tuple[str, str, str]:
    url, token = os.environ.get("GENIE_URL", "").rstrip("/"), os.environ.get("GENIE_TOKEN", "")
    team = os.environ.get("GENIE_TEAM", "")
    if not (url and token):
        saved_url, saved_token, saved_team = saved(client)
        url = url or saved_url or _DEFAULT_URL
        # The saved token goes only to the server that it was saved for.
        if not token and url == saved_url:
            token, team = saved_token, team or saved_team
    if not token:
        raise NoDecision(f"There is no token for {url}. Run `genie hook install {client}`, or set GENIE_TOKEN.")
    return url, token.strip("\ufeff \t\r\n"), team


def saved(client: str) -> tuple[str, str, str]:
    """Return the URL, the token and the team that `genie hook install` saved, or empty strings."""
    path = saved_path(client)
    try:
        with open(path, "rb") as file:  # noqa: PTH123, pathlib is slow to import.
            settings = json.load(file)
        return str(settings["url"]), str(settings["token"]), str(settings.get("team", ""))
    except FileNotFoundError:
        return "", "", ""
    except (OSError, ValueError, LookupError, TypeError):
        raise NoDecision(f"{path} cannot be read. Run `genie hook install {client}` again.") from None


def request(
    url: str, token: str, path: str, body: bytes | None = None, timeout_s: float = 4000, team: str | None = None
) -> dict[str, object]:
    """Return the server's answer, or raise `NoDecision`. A redirect is not followed."""
    if not (token.isascii() and token.isprintable()):
        raise NoDecision("The token has characters that no token has.")
    headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
    if team:
        if not (team.isascii() and team.isprintable()):
            raise NoDecision("GENIE_TEAM has characters that no team's name has.")
        headers["X-Genie-Team"] = team
    try:
        parts = urlsplit(url)
        connection = _connection(parts, timeout_s)
        try:
            connection.request("GET" if body is None else "POST", parts.path + path, body, headers)
            response = connection.getresponse()
            status, text = response.status, response.read(_MAX_ANSWER_BYTES)
        finally:
            connection.close()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise NoDecision(f"The server at {url} cannot be reached: {error}. Is `genie serve` running?") from None
    try:
        answer = json.loads(text)
    except ValueError:
        answer = None
    if not isinstance(answer, dict):
        raise NoDecision(f"The server at {url} answered {status}, and not with a JSON object.")
    if status == 401:
        raise NoDecision(
            f"The server at {url} refused the token: {answer.get('detail')} Run `genie hook install` again."
        )
    if status != 200:
        raise NoDecision(f"The server at {url} answered {status}: {answer.get('detail')}")
    return answer


def _connection(url: SplitResult, timeout_s: float) -> http.client.HTTPConnection:
    if url.scheme not in ("http", "https") or not url.hostname:
        raise ValueError("the URL must start with http:// or https://")
    if url.scheme == "http":
        return http.client.HTTPConnection(url.hostname, url.port or 80, timeout=timeout_s)
    if (proxy := _proxy_for(url.hostname)) is None:
        return http.client.HTTPSConnection(url.hostname, url.port or 443, timeout=timeout_s)
    from base64 import b64encode

    login = b64encode(unquote(f"{proxy.username}:{proxy.password or ''}").encode()).decode()
    tunnel = http.client.HTTPSConnection(proxy.hostname or "", proxy.port or 80, timeout=timeout_s)
    tunnel.set_tunnel(
        url.hostname, url.port or 443, {"Proxy-Authorization": f"Basic {login}"} if proxy.username else {}
    )
    return tunnel


def _proxy_for(host: str) -> SplitResult | None:
    proxy = os.environ.get("https_proxy") or os.environ.get("HTTPS_PROXY")
    if not proxy or _is_loopback(host):
        return None
    from urllib.request import proxy_bypass

    return None if proxy_bypass(host) else urlsplit(proxy if "://" in proxy else f"http://{proxy}")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
