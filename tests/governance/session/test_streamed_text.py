from itertools import pairwise

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from genie_mesh.governance.checks.content.placeholders import restore
from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.content.settings import PiiSettings
from genie_mesh.governance.model.vault import Vault
from genie_mesh.governance.session.streamed_text import StreamedText
from support.chat import CARD

SCANNER = Scanner(PiiSettings(), b"key")


WORDS = st.sampled_from([CARD, "SSN 529417306", "ABCDE1234F", "API_SECRET=hunter2hunter2", "and", "42", ".\n", "é"])


async def allow(text):
    return True


@given(st.lists(WORDS, max_size=12).map(" ".join), st.lists(st.integers(0, 200)), st.booleans())
async def test_any_split_of_a_stream_gives_the_unstreamed_text(text, cuts, by_sentence):
    stream = StreamedText(SCANNER.settled, lambda part: SCANNER.scan(part, "run").value, allow, by_sentence=by_sentence)
    released = [await stream.add(text[start:end]) for start, end in pairwise([0, *sorted(cuts), len(text) + 200])]
    assert "".join(released) + stream.rest() == SCANNER.scan(text, "run").value


CELLS = st.sampled_from(["Well", "my name", "ssn", "password", "value", "529417306", "Tr4ck9Lamp7Vex", "order", CARD])


@given(
    st.lists(st.tuples(CELLS, st.sampled_from([", ", ", ", ",", " ", "\n"])).map("".join), max_size=10).map("".join),
    st.integers(1, 9),
)
@example("Well, my name, ssn\nAnn, Lee, 529417306\n", 3)
@example("name, user, password\nann, bo, Tr4ck9Lamp7Vex\n", 3)
async def test_words_that_were_sent_early_still_head_their_table(text, size):
    stream = StreamedText(SCANNER.settled, lambda part: SCANNER.scan(part, "run").value, allow)
    released = [await stream.add(text[start : start + size]) for start in range(0, len(text), size)]
    assert "".join(released) + stream.rest() == SCANNER.scan(text, "run").value


async def test_prose_does_not_wait_after_a_comma():
    stream = StreamedText(SCANNER.settled, str, allow)
    assert [await stream.add(piece) for piece in ("Sure, ", "here it i", "s.")] == ["Sure, ", "here it ", ""]
    assert (await stream.finish(), stream.rest()) == ("is.", "")


SPELLINGS = st.sampled_from(
    ["4111-1111-1111-1111", '{"card": 4111111111111111}', "[CARD_1f3a9c]", '"', "\r\n", "\uff14" + "\uff11" * 15]
)


@given(st.lists(WORDS | SPELLINGS, max_size=12).map(" ".join), st.lists(st.integers(0, 200)))
async def test_redacting_a_stream_and_restoring_it_gives_back_the_original(text, cuts):
    vault = Vault()

    def redact(part):
        scan = SCANNER.scan(part, "run", vault)
        vault.keep(scan.originals, None)
        return scan.value

    stream = StreamedText(SCANNER.settled, redact, allow)
    released = [await stream.add(text[start:end]) for start, end in pairwise([0, *sorted(cuts), len(text) + 200])]
    redacted = "".join(released) + stream.rest()
    assert (restore(redacted, vault.get), CARD in redacted) == (text, False)


@pytest.mark.parametrize(
    "text",
    [
        "วันนี้อากาศดีมากและเราจะไปเดินเล่นที่สวนสาธารณะ" * 3 + "รหัสผ่าน:Tr4ck9Lamp7Vex" + "วันนี้อากาศดีมากและเราจะไปเดินเล่น" * 3,
        '{"city":"Paris","sky":"blue","rows":[{"a":"b"},{"a":"c"}],"card":4111111111111111,"password":"Tr4ck9Lamp7Vex"}',
    ],
)
async def test_text_without_spaces_streams_and_is_redacted_as_a_whole(text):
    stream = StreamedText(SCANNER.settled, lambda part: SCANNER.scan(part, "run").value, allow)
    released = [await stream.add(text[start : start + 3]) for start in range(0, len(text), 3)]
    assert len([piece for piece in released if piece]) > 1
    assert "".join(released) + stream.rest() == SCANNER.scan(text, "run").value != text
