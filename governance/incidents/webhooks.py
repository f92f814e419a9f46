"""Webhooks, in the Standard Webhooks format or as Slack messages, retried from a durable outbox."""

import asyncio
import base64
import hmac
import logging
import os
from collections.abc import Sequence
from fnmatch import fnmatchcase
from http import HTTPStatus
from typing import Annotated, Any, Literal

import msgspec
from sqlalchemy import Column, Double, Index, Integer, LargeBinary, String, Table, select

from genie_mesh.core.clock import DAY_S, Clock, moment
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.ids import new_id
from genie_mesh.core.network import BadNetworkSetting, httpx_options
from genie_mesh.core.section import HttpUrl, Name, Section
from genie_mesh.core.storage.database import Database, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.incidents.incidents import Incidents
from genie_mesh.governance.incidents.slack import slack_message

log = logging.getLogger(__name__)

webhook_outbox = Table(
    "webhook_outbox",
    metadata,
    Column("id", String, primary_key=True),
    Column("endpoint", String, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("created_at", Double, nullable=False),
    Column("due_at", Double, nullable=False),
    Index(None, "endpoint", "due_at"),
)

_TIMEOUT_S = 10
_LONGEST_PAUSE_S = 3600
_GIVE_UP_AFTER_S = 3 * DAY_S
_AT_ONCE = 20


class Webhook(Section, frozen=True):
    url: HttpUrl
    """The address to which events are posted."""
    secret_env: Name | None = None
    """The environment variable that holds the signing secret. Only the format `slack` can do without one."""
    events: Annotated[tuple[str, ...], msgspec.Meta(min_length=1)] = ("*",)
    """Globs for the events to send, such as `incident.*`."""
    format: Literal["json", "slack"] = "json"
    """`slack` posts a readable message to one of Slack's incoming webhooks, with a link to the console."""

    def __post_init__(self) -> None:
        if self.secret_env is None and self.format == "json":
            raise ValueError("a webhook in the format `json` needs `secret_env`")

    @property
    def id(self) -> str:
        """The id replaces the URL in the database and the log, since a URL may hold a secret."""
        # Events that were queued in one format must not go out as the other.
        endpoint = self.url if self.format == "json" else f"{self.format} {self.url}"
        return hmac.new((self.secret_env or "").encode(), endpoint.encode(), "sha256").hexdigest()[:12]

    def wants(self, event: str) -> bool:
        return any(fnmatchcase(event, glob) for glob in self.events)

    def secret(self) -> bytes | None:
        if self.secret_env is None:
            return None
        text = os.environ.get(self.secret_env, "").strip()
        if not text:
            state = "empty" if self.secret_env in os.environ else "not set"
            raise InvalidInput(f"webhooks: the variable {self.secret_env} is {state}, so nothing could be signed.")
        try:
            key = base64.b64decode(text[6:], validate=True) if text.startswith("whsec_") else text.encode()
        except ValueError:
            raise InvalidInput(f"webhooks: {self.secret_env} starts with whsec_, but the rest is not base64.") from None
        if not key:
            raise InvalidInput(f"webhooks: {self.secret_env} starts with whsec_, but the key after it is empty.")
        return key


class Outbox:
    def __init__(
        self, webhooks: Sequence[Webhook], database: Database, journal: Journal, incidents: Incidents, clock: Clock
    ) -> None:
        self._incidents = incidents
        self.webhooks = webhooks
        self.public_url = ""
        """Where links in messages lead. It is set once the server has its address."""
        self._secrets = {webhook.id: webhook.secret() for webhook in webhooks}
        self._database = database
        self._journal = journal
        self._clock = clock

    def announce(self, event: str, data: object) -> None:
        """Queue an event in the same commit as the change that it reports. `data` must be masked already."""
        for webhook in self.webhooks:
            if webhook.wants(event):
                now = self._clock()
                if webhook.format == "slack":
                    body = msgspec.json.encode(slack_message(event, msgspec.to_builtins(data), self.public_url))
                else:
                    body = msgspec.json.encode({"type": event, "timestamp": moment(now), "data": data})
                row = {"id": new_id(), "endpoint": webhook.id, "body": body, "attempts": 0}
                self._journal.put(webhook_outbox, row | {"created_at": now, "due_at": now})

    async def deliver(self, webhook: Webhook) -> None:
        """Send what is due to one endpoint. Each has a job of its own, so a dead one delays no other."""
        column = webhook_outbox.c
        due = select(webhook_outbox).where(column.endpoint == webhook.id, column.due_at <= self._clock())
        due = due.order_by(column.due_at).limit(_AT_ONCE)
        while not self._is_disabled(webhook) and (rows := await self._database.fetch(due)):
            await asyncio.gather(*(self._attempt(webhook, dict(row._mapping)) for row in rows))
            await self._journal.durable()

    def _is_disabled(self, webhook: Webhook) -> bool:
        """A webhook is disabled while its incident is open, which lasts over restarts and shows to operators."""
        return self._incidents.is_open("webhook_disabled", webhook.id)

    def _disable(self, webhook: Webhook) -> None:
        summary = f"{self._name(webhook)} answered 410 Gone and is disabled. Resolve this incident to enable it again."
        if not self._is_disabled(webhook):
            log.error("%s", summary)
            self._incidents.report("webhook_disabled", webhook.id, summary)

    def _name(self, webhook: Webhook) -> str:
        signed = f", signed with {webhook.secret_env}," if webhook.secret_env else ""
        return f"Webhook {self.webhooks.index(webhook) + 1} of the config{signed}"

    async def give_up(self) -> None:
        old = webhook_outbox.c.created_at < self._clock() - _GIVE_UP_AFTER_S
        if dropped := await self._database.purge(webhook_outbox, old):
            log.error("gave up on %d webhooks after three days", dropped)

    async def _attempt(self, webhook: Webhook, row: dict[str, Any]) -> None:
        import httpx

        try:
            client = httpx.AsyncClient(timeout=_TIMEOUT_S, **httpx_options(webhook.url))
            request = client.stream("POST", webhook.url, content=row["body"], headers=self._headers(webhook, row))
            async with asyncio.timeout(_TIMEOUT_S), client, request as response:
                if response.status_code == HTTPStatus.GONE:
                    self._disable(webhook)
                    return
                problem = None if response.is_success else f"status {response.status_code}"
        except BadNetworkSetting as error:
            problem = error.detail
        except (httpx.HTTPError, TimeoutError) as error:
            problem = type(error).__name__
        if problem is None:
            self._journal.remove(webhook_outbox, (row["id"],))
            return
        pause_s = min(_LONGEST_PAUSE_S, 2 ** row["attempts"])
        log.warning("%s failed (%s); again in %d s", self._name(webhook), problem, pause_s)
        # An update cannot bring back an event that an erasure has dropped meanwhile.
        again = webhook_outbox.update().where(webhook_outbox.c.id == row["id"])
        later = {"attempts": row["attempts"] + 1, "due_at": self._clock() + pause_s}
        await self._database.transact(lambda connection: connection.execute(again, later))

    def _headers(self, webhook: Webhook, row: dict[str, Any]) -> dict[str, str]:
        if (secret := self._secrets[webhook.id]) is None:
            return {"Content-Type": "application/json"}
        timestamp = str(int(self._clock()))
        signature = hmac.digest(secret, f"{row['id']}.{timestamp}.".encode() + row["body"], "sha256")
        return {
            "Content-Type": "application/json",
            "Webhook-Id": row["id"],
            "Webhook-Timestamp": timestamp,
            "Webhook-Signature": f"v1,{base64.b64encode(signature).decode()}",
        }
