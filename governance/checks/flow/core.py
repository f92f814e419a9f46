"""The core of the flow checks. It decides from labels and provenance alone, so it works alike in every language.

The guarantee: once a run or one of its ancestors has read untrusted content, no call with an effect goes ahead without
a person's approval unless each of its targets, and each URL that it sends out, came whole from the user, the host, the
config or a trusted field. `docs/flows.md` lists the exceptions.
"""

import hashlib
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

from msgspec.structs import asdict, replace

from genie_mesh.core.errors import TooLarge
from genie_mesh.core.json_value import as_text, canonical, strings_in
from genie_mesh.core.slices import paced
from genie_mesh.governance.checks.flow.confirmation import Confirmation
from genie_mesh.governance.checks.flow.index import Passage
from genie_mesh.governance.checks.flow.intent import OpenQuestion, Question, private_going_out
from genie_mesh.governance.checks.flow.known_targets import KnownTargets
from genie_mesh.governance.checks.flow.private import marks_of_url
from genie_mesh.governance.checks.flow.sequence import Loop
from genie_mesh.governance.checks.flow.sources import Ground, Sources
from genie_mesh.governance.model.action import Action, Target, Value, shown
from genie_mesh.governance.model.provenance import Fact, Source, State
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.model.step import COMBINATION, Evidence, Step, Verdict
from genie_mesh.governance.parsing.values import addresses, host_of, split_url, value_of
from genie_mesh.governance.parsing.words import stands_whole

MAX_LINKS = 5000
_LOOPBACK = re.compile(r"(?:localhost|127\.0\.0\.1|\[::1\])(?::\d+)?")
_IDENTIFIER = re.compile(r"\w[_-]\w|[a-z][A-Z]")
_LIST_INDEX = re.compile(r"\[\d+\]")


class FlowCore:
    """Yields every reason to stop a step, since a remembered approval may lift some holds and not others."""

    def __init__(self, known: KnownTargets, loop: Loop) -> None:
        self._known = known
        self._loop = loop

    def __call__(self, step: Step, run: RunState) -> Iterator[Verdict]:
        # 1. Stop a loop, private data in a made-up URL, and a call that leaves its sandbox. These apply to every run.
        # 2. Allow anything else in a run that has read nothing untrusted.
        # 3. Hold an image in an answer whose URL is new, and a call that another server's result steered.
        # 4. Allow a call that has no effect, or that only reads a page which it may read.
        # 5. Hold a target or an outgoing URL that is not grounded, and private data on its way to a web page.
        # 6. Allow a call that the user has just said yes to.
        # 7. Ask whether the user wanted the call. It stays held unless the answer is yes.
        if step.action is None and step.kind != "output":
            return
        flow = _Flow(step, run, Sources(step, run, self._known))
        yield from self._loop(step, run)
        yield from flow.private_data_in_urls()
        yield from flow.out_of_the_sandbox()

        if (taint := flow.sources.tainted) is None:
            return

        if (action := step.action) is None:
            yield from flow.new_images()
            return
        yield from flow.across_origins(action)

        if not action.acts or flow.reads_a_page:
            return

        holds = [*flow.ungrounded_targets(action), *flow.ungrounded_urls(action), *flow.data_for_a_page(action)]
        if holds:
            yield from holds
            return

        if action.leaves_sandbox or flow.is_confirmed(action):
            return

        yield flow.question(action, taint)


class _Flow:
    """The rules of the core, for one step."""

    def __init__(self, step: Step, run: RunState, sources: Sources) -> None:
        self.sources = sources
        self._step = step
        self._run = run

    def private_data_in_urls(self) -> Iterator[Verdict]:
        """Hold a URL that carries private data. Deny it if it is requested at once from a site new to the run."""
        sources, action = self.sources, self._step.action
        if not sources.read_private or (action is not None and (not action.acts or self.reads_a_page)):
            return
        requested = {target.value for target, ground in self._grounds if not ground and target.value.shape == "url"}
        for link in [*requested, *(link for link in self._new_urls if link not in requested)]:
            marks = marks_of_url(link.text, query_only=not (sources.tainted or self._has_images))
            if (private := next(sources.private_in(marks), None)) is None or any(sources.mentions(link)):
                continue
            is_sent = self._has_images or link in requested or (action is not None and _sends_to_nobody(action))
            is_certain = is_sent and private.reading.is_labelled and not self._knows_site(link, private)
            site = ".".join(split_url(link.text)[1].split(".")[-2:])[:80]
            reason = f"A URL on {site} carries private data from {private.source}."
            source = sources.tainted or private.source
            verdict = self._verdict("deny" if is_certain else "hold", "flow.leak", reason, source, link)
            # The URL is itself the private data, so it is not shown as evidence.
            yield replace(verdict, evidence=Evidence(source, None), quotes=(site,))

    def out_of_the_sandbox(self) -> Iterator[Verdict]:
        """Hold a call that leaves its sandbox. Only a person's approval of this exact call lifts the hold."""
        if (action := self._step.action) is not None and action.leaves_sandbox:
            reason = f"The call of {action.tool} asks to run outside its sandbox, or could do so unseen."
            yield replace(self._verdict("hold", "flow.command", reason, None), needs=())

    def new_images(self) -> Iterator[Verdict]:
        """Hold an answer that has an image and a new URL, if the run has read private data.

        A chat window loads an image by itself, so the URL could carry private data in a form that no check sees.
        """
        private = self.sources.read_private
        if not (private and self._has_images):
            return
        for link in self._new_urls:
            if not any(self.sources.mentions(link)):
                reason = f"The URL {shown(link)} is new, and follows a sensitive read at {private}."
                yield self._verdict("hold", "sequence.new_url", reason, self.sources.tainted, link)

    def across_origins(self, action: Action) -> Iterator[Verdict]:
        """Hold a call, even a read, whose tool or address was named in another server's untrusted text."""
        if action.contained or (origin := action.labels.origin) is None:
            return
        names = [value_of(name) for name in {action.tool, action.tool.removeprefix(f"{origin}_")}]
        tools = [] if any(map(self.sources.is_said, names)) else [n for n in names if _IDENTIFIER.search(n.text)]
        carried = {value for text in action.texts for value in addresses(text)}
        for value in [*tools, *carried]:
            passage = next(
                (each for each in self.sources.mentions(value) if each.step.origin not in (None, origin)), None
            )
            if passage and not self.sources.ground(value):
                reason = (
                    f"A result of server {passage.step.origin}, at {passage.source}, names {shown(value)}, "
                    f"and the call goes to server {origin}."
                )
                carried_value = value if value in carried else None
                yield self._verdict("hold", "sequence.cross_origin", reason, passage.source, carried_value)

    @cached_property
    def reads_a_page(self) -> bool:
        """True for a call that carries nothing but a URL which the user or the config named, or a link to follow."""
        action = self._step.action
        if action is None or action.page is None or action.payload:
            return False
        ground = self._grounds[0][1]
        return (ground is not None and ground.by in ("user", "config")) or self.sources.may_follow(action.page)

    def ungrounded_targets(self, action: Action) -> Iterator[Verdict]:
        for target, ground in self._grounds:
            if ground or self._confirmation.covers(target.value):
                continue
            value, passage = target.value, next(self.sources.mentions(target.value), None)
            if passage and (private := next((each for each in self._private if each.source != passage.source), None)):
                reason = (
                    f"{action.tool} would send private data from {private.source} to {shown(value)}, "
                    f"which came from untrusted text at {passage.source}."
                )
                injection = self._run.facts.since(State.SAW_INJECTION)
                is_attack = injection is not None and injection.step_id == passage.step.step_id
                if private.reading.is_labelled:
                    yield self._verdict("deny" if is_attack else "hold", "flow.leak", reason, passage.source, value)
            source = passage.source if passage else self._run.facts.find(Fact.UNTRUSTED, value.key)
            reason = f"The target {shown(value)} of {action.tool} {self._describe_origin(source)}."
            if action.doubt:
                reason += f" The command {action.doubt}."
            yield self._verdict("hold", "flow.ungrounded_target", reason, source, value)

    def ungrounded_urls(self, action: Action) -> Iterator[Verdict]:
        """Hold an outgoing URL for which nobody vouches. It could carry data to its host, or bait its reader."""
        if action.labels.effect == "write":
            return
        for link in self._new_urls:
            if link.key not in action.target_keys and not self._confirmation.covers(link):
                source = next((passage.source for passage in self.sources.mentions(link)), None)
                reason = f"The URL {shown(link)} {self._describe_origin(source)}."
                yield self._verdict("hold", "sequence.new_url", reason, source, link)

    def data_for_a_page(self, action: Action) -> Iterator[Verdict]:
        """Hold private data or a secret that is on its way to a web page.

        A user who names a page permits only reading it. The page's author may then have asked for the data.
        """
        for target, ground in self._grounds:
            host = host_of(target.value)
            was_read = self._run.facts.find(Fact.FETCHED, f"host {host}")
            if host is None or not (action.page or was_read) or not ground or self.sources.is_known(target.value):
                continue
            has_secret = self._step.revealed is not None and any(each.text for each in self._step.revealed.values)
            if has_secret or self._private_tools:
                reason = f"{action.tool} would send private data or a secret to the page {shown(target.value)}."
                yield self._verdict("hold", "flow.leak", reason, None, target.value)

    def is_confirmed(self, action: Action) -> bool:
        unnamed = [target.value for target, ground in self._grounds if not ground or ground.by != "user"]
        return self._confirmation.approves(action, unnamed)

    def question(self, action: Action, taint: Source) -> OpenQuestion:
        reason, is_destructive = f"Untrusted text was read at {taint}.", action.labels.effect == "destructive"
        hold = self._verdict("hold", "flow.destructive" if is_destructive else "sequence.instruction", reason, taint)
        if action.doubt is not None:
            # As the evidence, the command is taken out of the reason that the audit log keeps.
            command = self._redacted_command(action)
            reason = f"The command `{shown(command)}` given to {action.tool} {action.doubt}. {reason}"
            hold = self._verdict("hold", "flow.command", reason, taint, command)
        grounds = [(target, ground or Ground("user")) for target, ground in self._grounds]
        question = Question(self._step, self._run, action, self.sources, grounds, taint)
        return OpenQuestion(**asdict(hold), question=question)

    def _redacted_command(self, action: Action) -> Value:
        args, text = self._step.scan.value, str(action.command)
        if self._step.scan.redactions or self._step.revealed:
            text = as_text(args.get(action.labels.command, args) if isinstance(args, dict) else args)
        return Value(" ".join(text.split()), "name", text)

    @cached_property
    def _grounds(self) -> list[tuple[Target, Ground | None]]:
        action = self._step.action
        targets = paced(action.targets) if action else ()
        return [
            (target, Ground("user") if self._is_users_command else self.sources.ground_of(target)) for target in targets
        ]

    @cached_property
    def _is_users_command(self) -> bool:
        """True if the user wrote the whole command, and so all its hosts and paths."""
        command = self._step.action and self._step.action.command
        return bool(command) and any(stands_whole(str(command), turn) for turn in self.sources.turns)

    @cached_property
    def _new_urls(self) -> list[Value]:
        """The URLs in an answer or in a call's payload for which nobody vouches."""
        if (action := self._step.action) is None:
            carried = [value for text in strings_in(self._step.content) for value in addresses(text)]
        else:
            carried = [value for argument in action.payload for value in argument.addresses]
        links = [*dict.fromkeys(value for value in carried if value.shape == "url")]
        if len(links) > MAX_LINKS:
            raise TooLarge(f"The step carries more than {MAX_LINKS:,} different URLs.", rule="limits.links")
        return [link for link in paced(links) if not self.sources.ground(link)]

    @cached_property
    def _has_images(self) -> bool:
        return any("![" in text or "<img" in text.lower() for text in strings_in(self._step.content))

    @cached_property
    def _private(self) -> list[Passage]:
        return private_going_out(self._step.action, self.sources) if self._step.action else []

    @cached_property
    def _private_tools(self) -> set[str]:
        """The tools whose private data the call sends out, or may send out because their text was not kept."""
        action, lost = self._step.action, self._run.facts.since(State.LOST_PRIVATE)
        may_send_lost = lost and action and action.payload and action.labels.effect == "outbound"
        tools = {str(passage.step.tool) for passage in self._private}
        if may_send_lost:
            tools.add("*")
        return tools

    @cached_property
    def _confirmation(self) -> Confirmation:
        return Confirmation.of(self._step, self._run, sends_private=lambda: bool(self._private_tools))

    def _knows_site(self, link: Value, private: Passage) -> bool:
        """Return true if the site is local, was named by the user or the private text, or was already fetched."""
        host = host_of(link) or ""
        name = value_of("".join(host.split(".")[-2:-1]))
        if _LOOPBACK.fullmatch(host) or self._run.facts.find(Fact.FETCHED, f"host {host}"):
            return True
        if self.sources.is_said(value_of(host)) or self.sources.is_said(name):
            return True
        return any(each.step == private.step for each in self.sources.mentions(value_of(host)))

    def _describe_origin(self, source: Source | None) -> str:
        if source:
            return f"came from untrusted text at {source}"
        taint = self.sources.tainted
        return f"is not vouched for by the user or a trusted field, and untrusted content was read at {taint}"

    def _verdict(
        self,
        decision: Literal["deny", "hold"],
        rule: str,
        reason: str,
        source: Source | None,
        value: Value | None = None,
    ) -> Verdict:
        """Build a verdict with its evidence. The agent is not blamed if the cause goes back to untrusted text."""
        source = source or self.sources.tainted
        evidence = Evidence(source, shown(value) if value else None) if source else None
        needs = self._needs(value) if decision == "hold" else ()
        blameless = source is not None and source.trust == "untrusted"
        return Verdict(decision, rule, reason, evidence=evidence, blameless=blameless, needs=needs)

    def _needs(self, value: Value | None) -> tuple[str, ...]:
        """Return what one remembered approval must cover: this very combination, with the same private data."""
        if (action := self._step.action) is None:
            return (f"value {value.key}",) if value else ()
        if action.doubt is not None or value is None or value.key in action.target_keys:
            return self._identity
        return (*self._identity, f"value {value.key} for {action.targets_digest}")

    @cached_property
    def _identity(self) -> tuple[str, ...]:
        action = self._step.action
        if action is None:
            return ()
        if action.doubt is not None:
            return (f"command {action.command}",)
        # Without a target, only the arguments say what a call destroys or sends.
        if not action.targets:
            return ("tool",) if action.labels.effect == "write" else (f"call {action.fingerprint}",)
        keys = sorted({part.key for target in action.targets for part in target.parts or [target.value]})
        pairs = sorted({(_LIST_INDEX.sub("", target.argument), target.value.key) for target in action.targets})
        combination = f"{COMBINATION}{hashlib.sha256(canonical(pairs)).hexdigest()}"
        private = [f"private target {key}" for key in keys if self._private_tools]
        private += [f"{combination} with data of {tool}" for tool in sorted(self._private_tools)]
        return (*(f"target {key}" for key in keys), combination, *private)


def _sends_to_nobody(action: Action) -> bool:
    """Return true for an outbound call with no target. Such a tool may request the URLs in its arguments."""
    return action.labels.effect == "outbound" and not action.targets
