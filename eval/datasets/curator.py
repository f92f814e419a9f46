"""Adds items to datasets and removes them, with redaction and audit entries."""

import asyncio
import re
from collections.abc import Sequence

import msgspec
from sqlalchemy import select

from genie_mesh.core.errors import Conflict, InvalidInput, NotFound, TooLarge
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.llm.types import ToolSpec
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import current_team, in_team
from genie_mesh.eval.datasets.datasets import MAX_ITEMS, Datasets
from genie_mesh.eval.datasets.from_run import draft_of
from genie_mesh.eval.datasets.items import Draft, Item
from genie_mesh.eval.history.runs import erasures, runs
from genie_mesh.governance.audit.log import AuditLog
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.inventory.inventory import Inventory
from genie_mesh.governance.runs.capture import CapturedStep, captured_steps
from genie_mesh.governance.runs.run_store import gate_runs

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")


class Curator:
    def __init__(
        self,
        datasets: Datasets,
        engine: PolicyEngine,
        inventory: Inventory,
        audit: AuditLog,
        database: Database,
        journal: Journal,
        keys: Keys,
    ) -> None:
        self._datasets = datasets
        self._engine = engine
        self._inventory = inventory
        self._audit = audit
        self._database = database
        self._journal = journal
        self._keys = keys

    async def add(self, dataset: str, draft: Draft, actor: str) -> Item:
        _require_name(dataset)
        # A caller who sees every team must not copy one team's run to where its erasure would not look.
        with in_team(current_team()):
            if draft.run_id is not None:
                if draft.input is not None or draft.tools or draft.results:
                    raise InvalidInput("With `run_id`, the run gives the input, tools and results. Leave those out.")
                draft = msgspec.structs.replace(await self._from_run(draft.run_id), expected=draft.expected)
            item = self._redacted(draft.item(new_id(), dataset))
            await self._datasets.add(dataset, [item])
            await self._record(actor, "dataset.add", dataset, draft.run_id, item_id=item.id)
        return item

    async def add_all(self, dataset: str, drafts: Sequence[Draft], actor: str) -> int:
        """Add all or none. A `run_id` only links its item to that run, so that erasure reaches the copy too."""
        _require_name(dataset)
        if not 0 < len(drafts) <= MAX_ITEMS:
            raise InvalidInput(f"An import has from 1 to {MAX_ITEMS:,} items.")
        items = []
        for number, (item_id, draft) in enumerate(zip(sorted(new_id() for _ in drafts), drafts, strict=True), 1):
            try:
                items.append(self._redacted(draft.item(item_id, dataset)))
            except (InvalidInput, TooLarge) as error:
                raise type(error)(f"Item {number}: {error.detail}") from None
            await asyncio.sleep(0)
        with in_team(current_team()):
            await self._datasets.add(dataset, items)
            await self._record(actor, "dataset.import", dataset, None, items=len(items))
        return len(items)

    async def delete(self, dataset: str, item_id: str, actor: str) -> None:
        with in_team(await self._datasets.team_of(dataset)):
            await self._datasets.delete(dataset, item_id)
            await self._record(actor, "dataset.delete", dataset, None, item_id=item_id)

    async def _from_run(self, run_id: str) -> Draft:
        await self._journal.durable()
        query = select(captured_steps.c.sealed).where(captured_steps.c.run_id == run_id)
        rows = await self._database.fetch(query.order_by(captured_steps.c.number))
        if not rows:
            raise await self._why_not_captured(run_id)
        steps = [msgspec.json.decode(self._keys.unseal(row.sealed, run_id), type=CapturedStep) for row in rows]
        known: dict[str, ToolSpec] = {}
        after = None
        while any(step.tool for step in steps):
            page = await self._inventory.search(1000, after)
            known |= {tool.name: ToolSpec(tool.name, tool.description, tool.parameters) for tool in page.items}
            if (after := page.next) is None:
                break
        return draft_of(steps, known)

    async def _why_not_captured(self, run_id: str) -> Exception:
        if await self._database.fetch_one(select(erasures).where(erasures.c.run_id == run_id)):
            return Conflict("The run was erased.")
        for column in (runs.c.run_id, gate_runs.c.id):
            if await self._database.fetch_one(select(column).where(column == run_id)):
                return Conflict("The run's content was not captured. Set `capture: full` in the config, and repeat it.")
        return NotFound("There is no run of that id. If it belongs to a team, name the team.")

    def _redacted(self, item: Item) -> Item:
        """One scan of all parts gives a value the same placeholder in each."""
        names = ("input", "tools", "results", "expected")
        parts = msgspec.to_builtins(item)
        redacted = self._engine.policy.scanner.scan({name: parts[name] for name in names}, item.id).value
        return msgspec.convert(parts | redacted, Item)

    async def _record(self, actor: str, action: str, dataset: str, run_id: str | None, **details: object) -> None:
        details["dataset"] = dataset
        self._audit.record(actor=actor, action=action, decision="allow", run_id=run_id, details=details)
        await self._journal.durable()


def _require_name(dataset: str) -> None:
    if not _NAME.fullmatch(dataset):
        raise InvalidInput(
            "A dataset's name has up to 100 letters, digits, dots, dashes and underscores, "
            "and starts with a letter or a digit."
        )
