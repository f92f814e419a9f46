"""One agent's JetStream work queue."""

import hashlib
import re
from contextlib import suppress

from nats.js import JetStreamContext
from nats.js.api import AckPolicy, ConsumerConfig, RetentionPolicy, StorageType, StreamConfig
from nats.js.errors import BadRequestError, NoStreamResponseError

from genie_mesh.agents.workers.messages import REDELIVERY_S
from genie_mesh.agents.workers.nats_connection import AWAY, NatsConnection
from genie_mesh.agents.workers.nats_settings import stream_replicas

_CONSUMER = "workers"
_MAX_DELIVERIES = 3
"""Deliveries are limited, so that a job which crashes its worker cannot crash every worker."""


class WorkQueue:
    def __init__(self, connection: NatsConnection, agent_id: str, timeout_s: float) -> None:
        # An agent's name may hold characters that a subject may not.
        name = f"{re.sub(r'[^A-Za-z0-9]', '_', agent_id)[:64]}_{hashlib.sha256(agent_id.encode()).hexdigest()[:8]}"
        self._connection = connection
        self._stream = f"genie_{name}"
        self._subject = f"genie.turns.{name}"
        self._max_age_s = max(timeout_s, 1)

    @property
    def _jetstream(self) -> JetStreamContext:
        return self._connection.client.jetstream(timeout=1)

    async def offer(self, turn: str, job: bytes) -> None:
        """Publish the turn. JetStream ignores a duplicate, so repeating this is safe and refills a lost stream."""
        subject, headers = f"{self._subject}.{turn}", {"Nats-Msg-Id": turn}
        try:
            await self._jetstream.publish(subject, job, headers=headers)
        except NoStreamResponseError:
            await self._declare()
            await self._jetstream.publish(subject, job, headers=headers)

    async def withdraw(self, turn: str) -> None:
        with suppress(*AWAY):
            await self._jetstream.purge_stream(self._stream, subject=f"{self._subject}.{turn}")

    async def subscribe(self) -> JetStreamContext.PullSubscription:
        await self._declare()
        consumer = ConsumerConfig(
            durable_name=_CONSUMER,
            ack_policy=AckPolicy.EXPLICIT,
            ack_wait=REDELIVERY_S,
            max_deliver=_MAX_DELIVERIES,
            max_ack_pending=-1,
        )
        await self._jetstream.add_consumer(self._stream, consumer)
        return await self._jetstream.pull_subscribe_bind(_CONSUMER, self._stream)

    async def _declare(self) -> None:
        config = StreamConfig(
            name=self._stream,
            subjects=[f"{self._subject}.*"],
            retention=RetentionPolicy.WORK_QUEUE,
            # Content stays off the disk. The server that owns a turn offers it again if it is lost.
            storage=StorageType.MEMORY,
            num_replicas=stream_replicas(),
            max_age=self._max_age_s,
            duplicate_window=self._max_age_s,
        )
        try:
            await self._jetstream.add_stream(config)
        except BadRequestError:  # It exists, from a config with another timeout.
            await self._jetstream.update_stream(config)
