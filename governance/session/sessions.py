"""Opens sessions. Every adapter starts here."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import msgspec
from msgspec.structs import replace

from genie_mesh.core.errors import Denied, InvalidInput, OverLimit
from genie_mesh.core.ids import new_id
from genie_mesh.core.teams import in_team
from genie_mesh.core.telemetry.tracing import TraceContext
from genie_mesh.governance.approvals.held_results import HeldResults
from genie_mesh.governance.approvals.uses import ApprovalUses
from genie_mesh.governance.controls import scopes
from genie_mesh.governance.controls.model_calls import Models
from genie_mesh.governance.engine import PolicyEngine
from genie_mesh.governance.model.caller import Caller
from genie_mesh.governance.model.conversation import Conversation, SystemPrompt
from genie_mesh.governance.model.provenance import Learned, Source, State
from genie_mesh.governance.model.run import RunHeader, RunState
from genie_mesh.governance.model.session_request import SessionRequest
from genie_mesh.governance.runs.conversations import Bookmark, Conversations, StoredReply
from genie_mesh.governance.runs.open_runs import OpenRuns
from genie_mesh.governance.session.exchange import Exchange
from genie_mesh.governance.session.history import History
from genie_mesh.governance.session.lineage import Lineage, Origin
from genie_mesh.governance.session.offers import Offers
from genie_mesh.governance.session.redaction import RedactionCache
from genie_mesh.governance.session.session import Session


class Sessions:
    def __init__(
        self,
        engine: PolicyEngine,
        runs: OpenRuns,
        models: Models,
        conversations: Conversations,
        held_results: HeldResults,
    ) -> None:
        self._engine = engine
        self._runs = runs
        self._models = models
        self._conversations = conversations
        self._held_results = held_results
        self._redactions = RedactionCache()

    @asynccontextmanager
    async def open(self, run_id: str, request: SessionRequest) -> AsyncIterator[Session]:
        """Open or continue a run. When the block ends, all that it decided is on disk."""
        # Approvals are returned outermost, since the client can also leave during the last commit.
        with in_team(request.caller.team):
            async with ApprovalUses(self._engine.approvals) as uses, self._runs.writing(run_id, request) as run:
                yield self._session(request, run, uses)

    @asynccontextmanager
    async def resume(
        self, conversation: Conversation, run_id: str | None, request: SessionRequest, system_prompt: SystemPrompt
    ) -> AsyncIterator[Exchange]:
        """Open a conversation's run: the named one, the one that its history leads to, or a new one.

        Two chats can have the same history up to some turn. The first to go on keeps the run. The other gets a fork:
        a new run that learns only the turns which that chat has.
        """
        before = await self._reply_before(conversation, run_id, request)
        run_id = before.run_id if before else run_id
        history = History(conversation, system_prompt, before)
        keys = self._conversations.keys_of(request, run_id, conversation)
        found = await self._conversations.find(keys)
        if found is None and run_id is None and conversation.end_user:
            found = await self._conversations.find_from_earlier_release(request, conversation)
        bookmark = found or Bookmark(
            run_id or _chat_id(), 0, by_agent=history.before.by_agent, offer=history.before.offer
        )
        if history.after_last_reply > bookmark.known:
            bookmark.offer = None
        source = Origin()
        if found is None and before is None:
            lineage = Lineage(self._conversations, [request.caller.subject, *conversation.end_user])
            source = await lineage.origin_of(conversation.turns)
        parents = [each for author in source.authors[:1] for each in (author.run_id, *author.ancestors)]
        async with self._open_below(parents, bookmark.run_id, request) as session:
            if source.authors:
                _inherit(session.run, source, bookmark)
            origin = session.run
            if run_id is not None or origin.conversation in (bookmark.head or "", keys.whole):
                self._note_prompt(origin, conversation)
                with Exchange(session, history, keys, bookmark, self._conversations) as exchange:
                    yield exchange
                return
        async with self._open_below(origin.ancestors, _chat_id(), request) as session:
            fork = session.run
            bookmark.cut_off |= not set(origin.ancestors) <= set(fork.ancestors)
            _taint(fork, bookmark)
            fork.placeholder_salt = origin.placeholder_salt or origin.id
            fork.ancestors, fork.workflow = fork.ancestors or origin.ancestors, fork.workflow or origin.workflow
            fork.version = fork.version or origin.version
            self._note_prompt(fork, conversation)
            self._engine.record_fork(fork, origin.id, bookmark.known)
            bookmark = replace(bookmark, run_id=fork.id, held=None, head=None, offer=None)
            exchange = Exchange(session, history, keys, bookmark, self._conversations)
            await exchange.replay_known_turns()
            with exchange:
                yield exchange

    def _note_prompt(self, run: RunState, conversation: Conversation) -> None:
        """Hash the first system prompt and tools of a run that has no version."""
        if run.version is None and run.prompt_hash is None:
            system = [turn.content for turn in conversation.turns if turn.role == "system"]
            prompt = msgspec.json.encode([system, conversation.tools or None], order="deterministic")
            run.prompt_hash = self._runs.hash_prompt(prompt)

    @asynccontextmanager
    async def _open_below(self, parents: Sequence[str], run_id: str, request: SessionRequest) -> AsyncIterator[Session]:
        """Open a run below the first of `parents` that can have a sub-run, unless the caller has named a parent."""
        async with AsyncExitStack() as stack:
            for parent in () if request.parent_run_id or run_id in parents else parents:
                with suppress(InvalidInput, OverLimit):
                    session = await stack.enter_async_context(self.open(run_id, replace(request, parent_run_id=parent)))
                    break
            else:
                session = await stack.enter_async_context(self.open(run_id, request))
            yield session

    @asynccontextmanager
    async def ask_elsewhere(
        self,
        call_id: str | None,
        conversation: Conversation,
        run_id: str | None,
        request: SessionRequest,
        system_prompt: SystemPrompt,
    ) -> AsyncIterator[Exchange]:
        """Resume a conversation whose model another gateway calls. `hear_back` goes on with the reply.

        The gateway's token stands for many end users, who must not be able to name each other's runs.
        """
        subject, conversations = request.caller.subject, self._conversations
        whose = [subject, *conversation.end_user]
        self.require_on(request)
        if run_id is not None and not await conversations.claim_run(subject, conversation.end_user, run_id):
            raise Denied("The named run belongs to another key or end user.", rule="access.run")
        async with self.resume(conversation, run_id, request, system_prompt) as exchange:
            yield exchange
            if call_id and exchange.refusal is None:
                conversations.keep_call(whose, call_id, exchange.hand_over(request.agent))
            elif call_id:
                conversations.forget_call(whose, call_id)

    @asynccontextmanager
    async def hear_back(
        self, call_id: str | None, end_user: tuple[str, ...], request: SessionRequest
    ) -> AsyncIterator[Exchange]:
        """Open the run of a call that `ask_elsewhere` let through, for the same subject and end user."""
        found = await self._conversations.find_call([request.caller.subject, *end_user], call_id or "")
        if found is None:
            problem = "This reply cannot be checked, since its request was not checked first, or that was too long ago."
            raise Denied(problem, rule="proxy.unknown_call")
        call, keys = found
        history = History(Conversation([], end_user, call.descriptions), "ignored", None)
        async with self.open(call.bookmark.run_id, replace(request, agent=call.agent)) as session:
            exchange = Exchange(session, history, keys, call.bookmark, self._conversations, call.said)
            with exchange.taken_back():
                yield exchange

    @asynccontextmanager
    async def open_for_texts(self, run_id: str | None, request: SessionRequest) -> AsyncIterator[Session]:
        """For a request that is no conversation. With no run named, a subject's texts always get the same placeholders,
        so that equal texts have equal embeddings."""
        async with self.open(run_id or f"texts-{new_id()}", request) as session:
            if run_id is None:
                session.run.placeholder_salt = f"texts of {request.caller.key}"
            yield session

    def offers(self, session: Session, request: SessionRequest) -> Offers:
        return Offers(session, request, self._conversations)

    async def begin(self, request: SessionRequest) -> Session:
        """Begin a run on the bus. It lives in its tasks, and no other adapter can write to it."""
        return self._session(request, await self._runs.begin(request))

    def revive(self, header: RunHeader, learned: Learned, caller: Caller) -> Session:
        """Rebuild a run that is kept outside the run store, such as a held run of the bus."""
        request = SessionRequest(
            caller=caller, adapter=header.adapter, trace=TraceContext(header.trace_id, header.span_id)
        )
        return self._session(request, self._runs.revive(header, learned))

    async def claim(self, run_id: str, request: SessionRequest) -> RunState | None:
        """Return the run if it is the caller's own and no other adapter has written to it. Opens it if it is new."""
        try:
            async with self.open(run_id, request) as session:
                run = session.run
                is_own = run.owner == request.caller.subject and run.adapter == request.adapter
                return run if is_own and not (run.steps or run.erasures) else None
        except Denied:
            return None

    def forget_redactions(self) -> None:
        """Forks and sub-runs share cached scans, so an erasure drops them all."""
        self._redactions.clear()

    def require_on(self, request: SessionRequest) -> None:
        """For adapters that only report work: raise under a kill switch, or if the audit log cannot be written."""
        self._engine.switches.require_off(*scopes.of_caller(request.caller.subject, *request.claimed_agents))
        self._engine.require_writable()

    async def _reply_before(
        self, conversation: Conversation, run_id: str | None, request: SessionRequest
    ) -> StoredReply | None:
        """All callers share the provider's key, so only this server can tell whose a stored reply is."""
        if conversation.previous is None:
            return None
        found = await self._conversations.find_reply(request.caller.subject, conversation.previous)
        if found is None:
            problem = "The previous response is not one that this server gave to you, or it has expired."
        elif run_id not in (None, found.run_id):
            problem = "The previous response belongs to another run than X-Genie-Run names."
        else:
            return found
        raise InvalidInput(problem, rule="proxy.previous_response")

    def _session(self, request: SessionRequest, run: RunState, uses: ApprovalUses | None = None) -> Session:
        uses = uses or ApprovalUses(self._engine.approvals)
        return Session(request, run, self._engine, self._runs, self._models, self._held_results, self._redactions, uses)


def _inherit(run: RunState, source: Origin, bookmark: Bookmark) -> None:
    bookmark.by_agent, bookmark.summaries = source.by_agent, source.summaries
    if not run.steps:
        run.placeholder_salt = source.authors[0].placeholder_salt
    bookmark.cut_off = any(author.run_id not in (run.id, *run.ancestors) for author in source.authors)
    bookmark.tainted = bool(source.summaries)
    _taint(run, bookmark)


def _taint(run: RunState, bookmark: Bookmark) -> None:
    """Record what the model has read where the run cannot see it. Of a lost ancestor, assume the worst."""
    if bookmark.tainted:
        run.facts.enter(State.READ_UNTRUSTED, Source("untrusted", 0, ""))
    if bookmark.cut_off:
        run.facts.assume_the_worst()


def _chat_id() -> str:
    return f"chat-{new_id()}"
