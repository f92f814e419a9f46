"""Starts and stops the parts in the right order."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from genie_mesh.app.bootstrap.instruments import count_events, watch_gauges
from genie_mesh.app.bootstrap.scheduled_jobs import schedule
from genie_mesh.app.bootstrap.services import Services
from genie_mesh.app.bootstrap.wiring import connect
from genie_mesh.app.migrations import migrated


@asynccontextmanager
async def running(services: Services) -> AsyncIterator[None]:
    """Connect the parts, open the database and run the scheduled jobs until the block ends."""
    connect(services)
    count_events(services)
    watch_gauges(services)
    async with AsyncExitStack() as stack:
        stack.enter_context(migrated(services.database.location))
        stack.push_async_callback(services.database.close)
        # Asking also makes this server visible, so a rotation of the secret either sees it or is seen by it.
        await services.database.alone()
        await services.database.transact(services.keys.require_same)
        await services.audit.open()
        stack.push_async_callback(services.audit.close)
        if services.database.shared:
            services.directory.belong_to_postgres()
        services.journal.start()
        stack.push_async_callback(services.journal.stop)
        stack.callback(services.slo.tally.flush)
        for counting in (services.activity, services.inventory, services.shadows):
            stack.callback(counting.tally.flush)
        for client in (
            services.llm,
            services.auditor.models.llm,
            services.reviewer,
            services.http_clients,
            services.mesh,
        ):
            stack.push_async_callback(client.close)
        if services.dispatcher is not None:
            await stack.enter_async_context(services.dispatcher.running())
        stack.push_async_callback(services.mesh.drain, services.settings.server.drain_s)
        await services.trust.load(services.mesh.agents)
        await services.journal.refresh_mirrors()
        await services.auditor.queue.load()
        await services.inventory.load()
        if services.gateway is not None:
            await stack.enter_async_context(services.gateway.running())
        await stack.enter_async_context(schedule(services).running())
        yield
