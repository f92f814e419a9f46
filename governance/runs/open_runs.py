"""Keeps the runs of agents that live elsewhere, and tracks who owns each and whose turn it is to write to it."""

import hmac
from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from weakref import WeakValueDictionary

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Denied, InvalidInput, OverLimit, Unavailable
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.signal import Signal
from genie_mesh.core.storage.database import Database
from genie_mesh.core.storage.journal import Journal
from genie_mesh.core.teams import current_team, of_team
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.provenance import Ancestor, Learned, Provenance
from genie_mesh.governance.model.run import RunHeader, RunState, is_on_bus
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.runs.run_links import ancestor_link, run_links, user_link
from genie_mesh.governance.runs.run_store import RunStore, Stored

_MAX_CACHED_RUNS = 5000
_MAX_CACHED_FACTS = 1_200_000
_MAX_FACTS_OF_AN_OWNER = 3_000_000
_MAX_DEPTH = 8
_MAC_BYTES = 5
_OTHERS_MAY_BE_WRITING_S = 60
_Key = tuple[str, str]


class OpenRuns:
    """Caches the runs in recent use. The database has every run, and servers that share it take turns at a run."""

    def __init__(
        self,
        database: Database,
        journal: Journal,
        keys: Keys,
        clock: Clock,
        idle_s: Callable[[], float],
        recorded_owner: Callable[[str], Awaitable[str | None]],
    ) -> None:
        self.idled: Signal[RunHeader] = Signal()
        self._database = database
        self._journal = journal
        self._keys = keys
        self._clock = clock
        self._idle_s = idle_s
        self._recorded_owner = recorded_owner
        self._id_key = keys.derive("run ids")
        self._prompt_key = keys.derive("prompt versions")
        self._store = RunStore(database, journal, keys)
        self._cache: OrderedDict[_Key, Stored] = OrderedDict()
        self._cached_facts = 0
        self._in_use: Counter[Stored] = Counter()
        self._turns: dict[_Key, AsyncExitStack] = {}
        self._on_bus: WeakValueDictionary[_Key, RunState] = WeakValueDictionary()

    async def begin(self, request: SessionRequest) -> RunState:
        """Make a run for the bus, which is not stored here."""
        run = await self._fresh(self._bus_id(f"ask-{new_id()[: -2 * _MAC_BYTES]}", request.caller.subject), request)
        await self._inherit(run, {})
        self._on_bus[run.key] = run
        self._link(run, request.caller.subject, request.end_user)
        return run

    def hash_prompt(self, prompt: bytes) -> str:
        """Return a short hash of a prompt. The hash is keyed, so that it cannot confirm a guess at the prompt."""
        return hmac.digest(self._prompt_key, current_team().encode() + b"\0" + prompt, "sha256")[:6].hex()

    async def members(self, run_id: str) -> frozenset[str]:
        header = await self._store.header(run_id)
        return header.members if header else frozenset()

    async def is_hooked(self, run_id: str) -> bool:
        header = await self._store.header(run_id)
        return header is not None and header.adapter == "hook"

    async def _lineage(self, parent_id: str | None, caller: Caller) -> tuple[str, ...]:
        """Return the ancestors of a sub-run of `parent_id`. Only its owner and members may spend a run's budget."""
        if parent_id is None:
            return ()
        parent: RunHeader | None = self._on_bus.get(of_team(parent_id))
        if parent is None and is_on_bus(parent_id) and await self._owns_on_bus(parent_id, caller):
            return (parent_id,)
        parent = parent or await self._store.header(parent_id)
        if parent is None or not caller.is_or_admin(parent.owner, *parent.members):
            raise InvalidInput("parent_run_id: you are not the owner or a member of a run with that id.")
        if len(parent.ancestors) >= _MAX_DEPTH:
            raise OverLimit(f"Sub-runs may nest {_MAX_DEPTH} deep.", rule="limits.sub_runs")
        return (parent.id, *parent.ancestors)

    async def _inherit(self, run: RunState, copies: dict[str, Stored]) -> None:
        """Attach the provenance of the run's ancestors, as it is now."""
        if not run.ancestors:
            return
        ancestors: list[Ancestor] = []
        granted: list[Mapping[str, int]] = []
        for ancestor_id in run.ancestors:
            ancestor = self._on_bus.get(of_team(ancestor_id)) or await self._ancestor(ancestor_id, copies)
            if ancestor is None:
                ancestors.append(self._unknown_ancestor())
            else:
                is_member = run.owner != ancestor.owner and run.owner in ancestor.members
                ancestors.append(Ancestor(ancestor.facts, run.owner if is_member else None))
                if run.folder is None and run.adapter != "hook":
                    run.folder = ancestor.folder
                granted.append(ancestor.calls.granted)
                if not is_member:
                    run.facts.vault.inherit(ancestor.facts.vault)
        run.facts.ancestors, run.facts.granted_to_ancestors = ancestors, granted

    async def _ancestor(self, run_id: str, copies: dict[str, Stored]) -> RunState | None:
        if not self._database.shared:
            stored = self._cache.get(of_team(run_id)) or await self._store.load(run_id, None)
            return self._keep(stored).run if stored and not stored.ended else None
        # A copy is brought up to date in place, so only one request at a time may have it.
        if (stored := await self._store.load(run_id, copies.pop(run_id, None))) is None:
            return None
        copies[run_id] = stored
        return None if stored.ended else stored.run

    def _unknown_ancestor(self) -> Ancestor:
        """Return a stand-in for a run that has ended, or that is on the bus of another server."""
        facts = Provenance(self._store.hasher)
        facts.assume_the_worst()
        return Ancestor(facts, None)

    def _bus_id(self, start: str, owner: str) -> str:
        """Return an id that ends in a MAC of the owner, since other servers cannot see a bus run until it has ended."""
        mac = hmac.digest(self._id_key, f"{current_team()}{start}{owner}".encode(), "sha256")
        return start + mac[:_MAC_BYTES].hex()

    async def _owns_on_bus(self, run_id: str, caller: Caller) -> bool:
        if hmac.compare_digest(run_id, self._bus_id(run_id[: -2 * _MAC_BYTES], caller.subject)):
            return True
        # The ids of earlier releases have no MAC.
        return caller.is_or_admin(await self._recorded_owner(run_id) or "")

    def revive(self, header: RunHeader, learned: Learned) -> RunState:
        facts = Provenance(self._store.hasher)
        facts.restore(learned)
        if header.ancestors:
            facts.ancestors = [self._unknown_ancestor()]
        return RunState.of(header, facts)

    @asynccontextmanager
    async def writing(self, run_id: str, request: SessionRequest) -> AsyncIterator[RunState]:
        """Open or continue a run. When the block ends, all that it decided is on disk."""
        if is_on_bus(run_id):
            raise Denied("Ids of this form belong to runs of /v1/ask.", rule="access.run")
        async with AsyncExitStack() as turn:
            stored = await self._take(run_id, turn)
            _require_owner(stored.run.owner if stored else request.caller.subject, request)
            if stored is None:
                stored = Stored(await self._fresh(run_id, request), self._clock())
            stored = self._keep(stored)
            _join(stored.run, request)
            stored.run.workflow = stored.run.workflow or request.workflow
            stored.run.version = stored.run.version or request.version
            self._touch(stored)
            if (linked := (request.end_user, stored.run.ancestors, stored.run.erasures)) != stored.linked:
                stored.linked = linked
                self._link(stored.run, request.end_user)
            self._in_use[stored] += 1
            try:
                await self._inherit(stored.run, stored.ancestors)
                yield stored.run
            finally:
                await self._leave(stored, turn)

    @asynccontextmanager
    async def away(self, run: RunState) -> AsyncIterator[None]:
        """Let other servers write to the run during a long wait, and then catch up with them.

        Use it inside `writing`.
        """
        if not self._database.shared:
            yield
            return
        turn = self._turns.pop(run.key)
        self._save(self._cache[run.key])
        await self._journal.durable()
        await turn.aclose()
        try:
            yield
        finally:
            await self._take(run.id, turn)

    async def amend(self, run_id: str, change: Callable[[RunState], None]) -> None:
        """Change what is recorded of a run, which does not count as a step of it."""
        async with self.holding(run_id) as run:
            if run is not None:
                change(run)

    @asynccontextmanager
    async def holding(self, run_id: str) -> AsyncIterator[RunState | None]:
        """Take the turn at a stored run, whoever owns it, and save the run when the block ends."""
        async with AsyncExitStack() as turn:
            if (stored := await self._take(run_id, turn)) is None:
                yield None
                return
            stored = self._keep(stored)
            self._in_use[stored] += 1
            try:
                yield stored.run
            finally:
                await self._leave(stored, turn)

    async def erase(self, run: RunState) -> None:
        """Erase the run's texts in memory and in the run store. Call this inside `holding`."""
        stored = self._cache[run.key]
        run.erase()
        if stored.ended:
            run.folder = None
            run.facts.take_unsaved()
        stored.ancestors.clear()
        self._save(stored)
        version = stored.version
        await self._journal.durable()
        await self._store.drop_parts(run.id, version)

    def save(self, run: RunHeader) -> None:
        """Put the run's header into the next commit. Call this inside `holding`."""
        self._save(self._cache[run.key])

    def forget_erased(self, key: _Key) -> None:
        """Drop this server's copy of a run that another has erased. One in use is erased when it is taken back."""
        if self._database.shared and (stored := self._cache.get(key)) and stored not in self._in_use:
            self._forget(key)

    def _link(self, run: RunHeader, *users: str | None) -> None:
        links = [user_link(self._keys, user) for user in users if user]
        for link in (*links, *(ancestor_link(self._keys, each) for each in run.ancestors)):
            self._journal.put(run_links, {"link": link, "run_id": run.id, "at": self._clock()})

    async def end_idle(self) -> None:
        before = self._clock() - self._idle_s()
        if self._database.shared:
            before -= _OTHERS_MAY_BE_WRITING_S
        await self._store.end_idle(before, self._drop_if_idle, self.idled.emit)

    async def _take(self, run_id: str, turn: AsyncExitStack) -> Stored | None:
        known = self._cache.get(of_team(run_id))
        if not self._database.shared:
            return known or await self._store.load(run_id, None)
        await turn.enter_async_context(self._database.lock(f"run {run_id}"))
        self._journal.require_writable()
        stored = await self._store.load(run_id, self._cache.get(of_team(run_id)))
        self._turns[of_team(run_id)] = turn
        turn.callback(self._turns.pop, of_team(run_id), None)
        return stored

    async def _leave(self, stored: Stored, turn: AsyncExitStack) -> None:
        try:
            # After an `away` that could not take the run back, it is another server's to write.
            if not self._database.shared or self._turns.get(stored.run.key) is turn:
                self._save(stored)
            await self._journal.durable()
        finally:
            self._in_use[stored] -= 1
            if not self._in_use[stored]:
                del self._in_use[stored]
                # An experiment's run is over, and would push production runs out of the cache.
                if stored.run.experiment and self._cache.get(stored.run.key) is stored:
                    self._forget(stored.run.key)

    def _drop_if_idle(self, run_id: str) -> bool:
        if stored := self._cache.get(of_team(run_id)):
            if stored in self._in_use or self._clock() - stored.last_seen <= self._idle_s():
                return False
            self._forget(stored.run.key)
        return True

    async def _fresh(self, run_id: str, request: SessionRequest) -> RunState:
        return RunState(
            id=run_id,
            owner=request.caller.subject,
            adapter=request.adapter,
            trace_id=request.trace.trace_id,
            span_id=request.trace.span_id,
            started_at=self._clock(),
            workflow=request.workflow,
            version=request.version,
            end_user=request.end_user,
            experiment=request.experiment,
            team=current_team(),
            placeholder_salt=f"{current_team()}\0{run_id}" if current_team() else "",
            ancestors=await self._lineage(request.parent_run_id, request.caller),
            facts=Provenance(self._store.hasher),
        )

    def _keep(self, stored: Stored) -> Stored:
        """Cache the run, and return the cached copy. If another request loaded the run meanwhile, its copy wins."""
        self._journal.require_writable()
        if stored.run.key not in self._cache:
            self._make_room(stored.run)
        kept = self._cache.setdefault(stored.run.key, stored)
        self._cache.move_to_end(stored.run.key)
        return kept

    def _make_room(self, run: RunHeader) -> None:
        """Evict cached runs to make room for one more.

        Runs in use stay, and `limits.max_in_flight` bounds their number.
        """
        if self._cached_facts > _MAX_CACHED_FACTS:
            own = (each for each in self._in_use if (each.run.team, each.run.owner) == (run.team, run.owner))
            if sum(each.counted_facts for each in own) > _MAX_FACTS_OF_AN_OWNER:
                problem = f"Your runs with a request in flight hold over {_MAX_FACTS_OF_AN_OWNER:,} facts."
                raise Unavailable(f"{problem} Wait for one of those requests.", rule="limits.open_runs")
            if self._cached_facts - sum(each.counted_facts for each in self._in_use) > _MAX_CACHED_FACTS:
                self._forget_the_largest()
        if len(self._cache) >= _MAX_CACHED_RUNS and (oldest := next(self._unused(), None)):
            self._forget(oldest.run.key)

    def _forget_the_largest(self) -> None:
        """Evict the largest unused runs, so that many small ones can stay. They are read again when needed."""
        unused = sorted(self._unused(), key=lambda stored: stored.counted_facts)
        facts = sum(stored.counted_facts for stored in unused)
        while facts > _MAX_CACHED_FACTS * 0.8:
            facts -= unused[-1].counted_facts
            self._forget(unused.pop().run.key)

    def _unused(self) -> Iterator[Stored]:
        return (stored for stored in self._cache.values() if stored not in self._in_use)

    def _forget(self, key: _Key) -> None:
        self._cached_facts -= self._cache.pop(key).counted_facts

    def _touch(self, stored: Stored) -> None:
        run, now = stored.run, self._clock()
        if stored.ended or now - stored.last_seen > self._idle_s():
            run.reopened, run.times_reopened = True, run.times_reopened + 1
            run.facts.vault.clear()
        if run.reopened:
            # What the run had read is forgotten, so assume the worst of it.
            run.facts.assume_the_worst()
        stored.last_seen, stored.ended = now, False

    def _save(self, stored: Stored) -> None:
        self._cached_facts += stored.run.facts.weight - stored.counted_facts
        stored.counted_facts = stored.run.facts.weight
        self._store.save(stored)


def _require_owner(owner: str, request: SessionRequest) -> None:
    if request.owner not in (None, owner):
        raise Denied("The subject that you named as `owner` does not own a run with that id.", rule="access.run")


def _join(run: RunState, request: SessionRequest) -> None:
    caller, members = request.caller, request.members
    # Another request may have opened the run first.
    _require_owner(run.owner, request)
    owns = caller.is_or_admin(run.owner)
    if not (owns or caller.subject in run.members):
        raise Denied("The run belongs to another subject, who has not named you a member.", rule="access.run")
    if (run.adapter == "hook") != (request.adapter == "hook"):
        # The agent can read its hook's token, and must not speak for the user with it.
        raise Denied("A hook's run takes only hook events, and no other run takes them.", rule="access.run")
    if run.experiment != request.experiment:
        raise Denied("The run of an experiment takes no other steps.", rule="access.run")
    if not run.members.issuperset(members):
        if not owns:
            raise Denied("Only the run's owner may name members.", rule="access.run")
        run.members |= frozenset(members)
    if request.end_user and caller.subject == run.owner:
        run.end_user = request.end_user
