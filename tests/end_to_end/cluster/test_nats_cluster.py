"""Work queues on a NATS cluster of three nodes."""

from contextlib import ExitStack, suppress

import pytest

from genie_mesh.agents.workers.nats_connection import AWAY, NatsConnection
from genie_mesh.agents.workers.nats_settings import require_nats
from genie_mesh.agents.workers.work_queue import WorkQueue
from genie_mesh.core.errors import InvalidInput
from support.nats import Nats
from support.server import eventually
from support.tools import free_port


async def test_a_queue_and_its_consumer_are_on_as_many_nodes_as_asked(monkeypatch):
    monkeypatch.setenv("GENIE_NATS_REPLICAS", "3")
    routes = [f"nats://127.0.0.1:{free_port()}" for _ in range(3)]
    common = ["--cluster_name", "test", "--routes", ",".join(routes)]
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(Nats(arguments=["--server_name", f"n{number}", "--cluster", route, *common]))
            for number, route in enumerate(routes)
        ]
        connection = NatsConnection(",".join(node.url for node in nodes))

        async def consumer():
            with suppress(*AWAY):
                return await (await WorkQueue(connection, "clerk", 60).subscribe()).consumer_info()

        async with connection.open():
            found = await eventually(consumer, 40)
            stream = await connection.client.jetstream().stream_info(found.stream_name)
    assert (stream.config.num_replicas, len(found.cluster.replicas)) == (3, 2)


@pytest.mark.parametrize("text", ["0", "6", "three"])
def test_an_impossible_number_of_replicas_is_refused(monkeypatch, text):
    monkeypatch.setenv("GENIE_NATS_REPLICAS", text)
    with pytest.raises(InvalidInput, match="from 1 to 5"):
        require_nats("nats://127.0.0.1:4222")
