"""A remembered scan gives what a new one would."""

import random

import pytest

from genie_mesh.governance.checks.content.scanner import Scanner
from genie_mesh.governance.checks.content.settings import PiiSettings
from genie_mesh.governance.model.provenance import Provenance
from genie_mesh.governance.model.run import RunState
from genie_mesh.governance.session.redaction import RedactionCache, Redactor
from support.chat import CARD

PASSWORD = "xK9mQ2vLp7Zr"
TELLING = f"password: {PASSWORD}"


class CountingScanner(Scanner):
    scans = 0

    def scan(self, *args, **options):
        self.scans += 1
        return super().scan(*args, **options)


@pytest.fixture
def scanner():
    return CountingScanner(PiiSettings(), b"key")


def new_run(run_id="run"):
    return RunState(id=run_id, owner="ann", adapter="proxy", trace_id="", facts=Provenance(None))


def test_only_the_values_that_hold_a_newly_learned_secret_are_scanned_again(scanner):
    redact = Redactor(scanner, new_run(), None, RedactionCache()).redact_recurring
    history = ["Hello.", {"note": f"Try {PASSWORD} there."}]
    assert [*map(redact, history * 2)] == history * 2
    redact(TELLING)
    assert PASSWORD not in str([*map(redact, history * 2)])
    assert scanner.scans == 4


def test_a_scan_serves_neither_another_policy_nor_another_run(scanner):
    cache, run = RedactionCache(), new_run()
    lenient = Scanner(PiiSettings(card="allow"), b"key")
    ways = [(lenient, run), (scanner, run), (scanner, new_run("other"))]
    assert len({Redactor(*way, None, cache).redact_recurring(CARD) for way in ways}) == 3


def test_the_cache_forgets_its_oldest_scans(scanner):
    redact = Redactor(scanner, new_run(), None, RedactionCache(max_bytes=1000)).redact_recurring
    for text in "abcca":
        redact(text)
    assert scanner.scans == 4


def test_any_order_of_values_and_callers_gives_the_results_and_the_vault_of_new_scans(scanner, monkeypatch):
    monkeypatch.setattr("genie_mesh.governance.model.vault._WATCHED_VALUES", 3)
    secrets = [f"{PASSWORD}{number}" for number in range(6)]
    values = [CARD, CARD.replace(" ", ""), {"card": int(CARD.replace(" ", ""))}, "Hello."]
    values += [form for each in secrets for form in (f"password: {each}", f"Try {each}.", [{each: "\\n" + each}])]
    cache, plain, cached, choose = RedactionCache(), new_run(), new_run(), random.Random(1).choice
    for number in range(1500):
        if number % 150 == 0:
            plain.facts.vault.clear()
            cached.facts.vault.clear()
        value, caller = choose(values), choose([None, "bob", "bob"])
        expected = Redactor(scanner, plain, caller, cache).redact(value)
        assert Redactor(scanner, cached, caller, cache).redact_recurring(value) == expected
        assert cached.facts.vault.take_unsaved() == plain.facts.vault.take_unsaved()


def test_a_known_block_of_messages_is_not_rewritten_apart_from_those_that_need_it(scanner):
    redactor, rewritten = Redactor(scanner, new_run(), None, RedactionCache()), []
    messages = [CARD if number == 3 else f"Message {number}." for number in range(34)]
    for _ in range(3):
        rewritten.clear()
        redactor.redact_messages(
            messages, lambda index: rewritten.append(index) or redactor.redact(messages[index]), "way", [20]
        )
    assert rewritten == [3, 20, 32, 33]


def test_a_history_that_changes_anywhere_is_redacted_as_if_it_were_new(scanner):
    rng, cache, plain, cached = random.Random(2), RedactionCache(), new_run(), new_run()
    messages = [f"Try {PASSWORD}{number % 20} there." for number in range(40)]

    def rewrite(redact, notices):
        return lambda index: "Withheld." if index in notices else redact(messages[index])

    for _ in range(150):
        if rng.random() < 0.3:
            messages[rng.randrange(40)] = rng.choice([CARD, "Hello.", f"{TELLING}{rng.randrange(20)}"])
        notices = rng.sample(range(40), rng.randrange(3))
        expected = [*map(rewrite(Redactor(scanner, plain, None, cache).redact, notices), range(40))]
        redactor = Redactor(scanner, cached, None, cache)
        assert redactor.redact_messages(messages, rewrite(redactor.redact_recurring, notices), "", notices) == expected
