"""The conversation that a model's input messages hold."""

import hashlib
from collections import Counter
from collections.abc import Iterable

from genie_mesh.core.json_value import canonical
from genie_mesh.eval.traces.messages import Message
from genie_mesh.eval.traces.spans import Shown, Span
from genie_mesh.governance.model.conversation import UNKNOWN_TOOL, tools_by_id


def shown_in(messages: Iterable[Message]) -> list[Shown]:
    shown: list[Shown] = []
    tools: dict[str, str] = {}
    answer, is_users_turn = None, False
    for message in messages:
        for use in message.results:
            shown.append(Shown("tool_result", "", use.result, tools.get(use.id or "", UNKNOWN_TOOL), use.id))
        text = "\n\n".join(message.texts)
        if message.role in ("user", "human") and text:
            if is_users_turn and shown[-1].kind == "input":
                shown[-1].content += f"\n\n{text}"
            else:
                shown.append(Shown("input", "", text, replies_to=answer))
            answer, is_users_turn = None, True
        elif message.role in ("assistant", "ai", "model"):
            answer, is_users_turn = None if message.calls else text, False
            tools |= tools_by_id((use.id, use.name or UNKNOWN_TOOL) for use in message.calls)
            for use in message.calls:
                shown.append(Shown("tool_call", "", use.arguments or {}, use.name or UNKNOWN_TOOL, use.id))
    times: Counter[str] = Counter()
    for each in shown:
        digest = hashlib.blake2b(canonical([each.kind, each.content, each.call_id]), digest_size=8).hexdigest()
        times[digest] += 1
        each.key = f"{digest} {times[digest]}"
    return [each for each in shown if each.content is not None]


def drop_repeats(spans: Iterable[Span]) -> None:
    """Each model call repeats the history, so only the earliest span keeps it. User messages keep their position."""
    seen: set[str] = set()
    for span in sorted(spans, key=lambda span: (span.start_ns, span.id)):
        span.shown = [
            Shown(each.kind, each.key) if each.key in seen else each
            for each in span.shown
            if each.kind == "input" or each.key not in seen
        ]
        seen.update(each.key for each in span.shown)
