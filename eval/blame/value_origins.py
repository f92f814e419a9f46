"""Which hop first brought each value into a run, and which of those values the final answer rests on."""

import re
from collections.abc import Iterator, Sequence

from msgspec import Struct

from genie_mesh.eval.blame import graph
from genie_mesh.eval.history.edges import CUT, Edge
from genie_mesh.governance.labels.vocabulary import STOP_WORDS

_VALUE = re.compile(
    r"https?://[^\s\"'<>()\[\]\\]{3,200}(?<![.,])"
    r"|(?<![\w.])\d[\d,]{0,20}(?:\.\d{1,10})?(?<!,)"
    r"|(?<=[a-z,:] )[\"'*]{0,3}[A-Z][a-z]{2,40}\b"
)
_WORD = re.compile(r"[a-z]{3,41}")
# The number of a list item or a heading is not a value, nor is half of a word that a preview cut in two.
_NO_VALUE = re.compile(rf"^[ \t#*-]{{0,12}}(?:\w{{1,12}} )?\d{{1,2}}[.):](?!\d)|(?<!\S)\S*{CUT}\S*", re.MULTILINE)


class Value(Struct):
    """A number, name or URL, and the hop that first held it."""

    text: str | None
    """None if that hop's preview is private, because everyone who may read the run may read its blame."""
    hop_index: int
    from_tool: bool
    step: int | None = None


class Introduced(Struct):
    """The values for which one hop is responsible."""

    new: list[Value] = []
    """Those found in no earlier hop, input or tool result."""
    in_answer: list[Value] = []
    """Those that the final answer repeats, whether the hop wrote them or fetched them with a tool."""


def trace_values(
    edges: Sequence[Edge], hops: Sequence[Edge], authors: Sequence[int], fed: Sequence[bool]
) -> list[Introduced]:
    """Return one entry for each hop. `authors` gives the index of the hop responsible for each hop's output."""
    introduced = [Introduced() for _ in hops]
    asked = sorted(filter(graph.is_asker, edges), key=lambda edge: -edge.hop_index)
    known: set[str] = set()
    origins: dict[str, tuple[int, Value]] = {}
    answer: list[str] = []
    for place, hop in enumerate(hops):
        if not fed[place]:
            continue
        while asked and asked[-1].hop_index <= hop.hop_index:
            known |= _mentions(asked.pop().output_preview)
        known |= _mentions(hop.input_preview)
        for text, from_tool in _texts_of(hop):
            for key, spelling in _values_of(text).items():
                if key not in known:
                    value = Value(None if hop.private_to else spelling, hop.hop_index, from_tool, hop.step)
                    origins[key] = authors[place], value
                    if not from_tool:
                        introduced[authors[place]].new.append(value)
            known |= _mentions(text)
        # A run often ends with a sign-off, so its answer is the last statement that holds a traced value.
        if authors[place] == place and hop.kind not in ("tool_call", "tool_result", "context"):
            answer = [key for key in _values_of(hop.output_preview) if key in origins] or answer
    for place, value in (origins[key] for key in answer):
        introduced[place].in_answer.append(value)
    return introduced


def shares_of(introduced: Sequence[Introduced]) -> list[float]:
    """The two signals count equally. All shares are 0 if no value was traced."""
    new = sum(len(each.new) for each in introduced)
    in_answer = sum(len(each.in_answer) for each in introduced)
    signals = bool(new) + bool(in_answer) or 1
    return [(len(each.new) / (new or 1) + len(each.in_answer) / (in_answer or 1)) / signals for each in introduced]


def _texts_of(hop: Edge) -> Iterator[tuple[str | None, bool]]:
    """Yield each text that the hop added to the run, in order, and whether a tool supplied it."""
    for check in hop.checks:
        if check.preview:
            yield check.preview, check.kind == "tool_result"
    yield hop.output_preview, hop.kind in ("tool_result", "context")


def _values_of(text: str | None) -> dict[str, str]:
    """Return each value as it is spelled, keyed by the form in which values are compared."""
    plain = _NO_VALUE.sub(" ", (text or "").replace("\\n", "\n"))
    found = (match.lstrip("\"'*") for match in _VALUE.findall(plain))
    return {key: value for value in found if (key := value.lower().replace(",", "")) not in STOP_WORDS}


def _mentions(text: str | None) -> set[str]:
    """Plain words count too, so that a word does not become a new name by being capitalised."""
    return {*_values_of(text), *_WORD.findall((text or "").lower())}
