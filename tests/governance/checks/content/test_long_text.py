"""A long text is read in pieces, which must not change what is read."""

import pytest

from genie_mesh.governance.checks.content.normalise import Folded
from genie_mesh.governance.checks.content.patterns import PatternSet
from genie_mesh.governance.parsing.words import tokens, words

TIMES = 5000


@pytest.mark.parametrize("unit", ["caf\\u00e9", "\\\\\\n", "Größe 1,000 ", "a='b' \\\"c\\\"\n"])
def test_no_cut_splits_an_escape(unit: str) -> None:
    assert Folded(unit * TIMES).text == Folded(unit).text * TIMES


def test_no_cut_splits_a_word() -> None:
    unit = "Pay 1,000 to a='b', q3-report.pdf\n"
    assert words(unit * TIMES) == words(unit) * TIMES
    assert tokens(unit * TIMES) == tokens(unit) * TIMES


def test_a_match_may_span_the_whole_text() -> None:
    assert PatternSet(["^ab*c$", "d"]).hits(b"a" + b"b" * 200_000 + b"c") == [0]
