import re

import pytest

from genie_mesh.agents.finance.analyzer import describe_figures
from genie_mesh.agents.finance.holdings import read_portfolio
from genie_mesh.agents.finance.rate_move import RateMove, rate_move_in
from genie_mesh.agents.finance.rates import RateWatcher
from genie_mesh.agents.finance.recommender import RISK_DISCLOSURE
from genie_mesh.core.errors import InvalidInput
from genie_mesh.governance.checks.constitution import Constitution
from genie_mesh.governance.checks.content.normalise import normalise

HOLDINGS = [
    {"name": "Gilt fund", "value": 600_000, "asset_class": "bond", "duration": 7},
    {"ticker": "ACME", "quantity": 200, "price": 2000, "type": "Equity"},
]
QUESTION = "What if rates rise by 50 bps?"


async def test_without_a_model_the_answer_has_the_arithmetic_and_meets_the_constitution(server):
    reply = (await server.ask(QUESTION, {"holdings": HOLDINGS})).json()
    answer = reply["answer"]
    assert reply["degraded"]
    assert set(reply["agents"]) == {"ingestor", "normalizer", "analyzer", "rate_watcher", "recommender"}
    assert "Gilt fund 60.0%, ACME 40.0%" in answer
    assert "Herfindahl index is 0.52" in answer
    assert "rise of 50 basis points would lower its value by about 2.10% (21,000)" in answer
    assert "duration is unknown: ACME" in answer
    assert "Sample rates, not live data, as of 2025-12-05" in answer
    assert QUESTION not in answer
    assert Constitution.load(None).unmet(normalise(answer)) == []


async def test_without_holdings_the_only_figures_are_the_dated_rates(server):
    answer = (await server.ask()).json()["answer"]
    assert "send context.holdings" in answer
    assert [part[:12] for part in answer.split("\n\n") if re.search(r"\d", part)] == ["Sample rates"]


async def test_figures_and_disclosure_reach_the_answer_whatever_the_model_says(serve, model):
    model.always("Bananas.")
    server = await serve({"llm": {"providers": [model.openai]}})
    reply = (await server.ask(QUESTION, {"holdings": HOLDINGS})).json()
    assert not reply["degraded"]
    assert "2.10% (21,000)" in reply["answer"]
    assert reply["answer"].endswith(f"Bananas.\n\n{RISK_DISCLOSURE}")


async def test_bad_holdings_get_a_400_that_names_the_entry(server):
    response = await server.ask(context={"holdings": [{"name": "A", "value": "lots"}]})
    assert response.status_code == 400
    assert "context.holdings[0].value: expected a number" in response.json()["detail"]


async def test_a_rates_file_replaces_the_sample(serve, tmp_path):
    path = tmp_path / "rates.yaml"
    path.write_text("source: Treasury desk\nas_of: 2026-03-31\nrates: {Policy rate: 5.5}\noutlook: Steady.")
    server = await serve({"mesh": {"agents": {"rate_watcher": {"options": {"rates_file": str(path)}}}}})
    answer = (await server.ask()).json()["answer"]
    assert "Rates as of 2026-03-31 (source: Treasury desk): Policy rate 5.5%. Its outlook: Steady." in answer
    assert "Sample" not in answer


def test_rates_without_a_date_are_refused(tmp_path):
    (tmp_path / "rates.yaml").write_text("source: ApprovalQueue\nrates: {Policy rate: 5.5}")
    with pytest.raises(InvalidInput, match="'as_of' is required"):
        RateWatcher(str(tmp_path / "rates.yaml"))


@pytest.mark.parametrize(
    ("given", "total"),
    [
        ({"A": 750, "B": 250}, 1000),
        ({"A": {"amount": 750}, "B": {"units": 10, "nav": 25}}, 1000),
        ([{"Symbol": "A", "marketValue": "7,50,000"}, {"Symbol": "B", "value": "250,000.00"}], 1_000_000),
        ([{"name": "A", "weight": 75}, {"name": "B", "weight": 25, "duration": None}], None),
        ({"A": "75%", "B": "25%"}, None),
        ({"A": 0.75, "B": 0.25}, None),
    ],
)
def test_the_shapes_that_users_send_give_the_same_weights(given, total):
    portfolio = read_portfolio(given)
    assert [(held.name, held.weight) for held in portfolio.holdings] == [("A", 0.75), ("B", 0.25)]
    assert portfolio.total == total


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("bonds", "expected a list of holdings"),
        (["A"], "holdings[0]: expected an object"),
        ([{"value": 1}], "needs a name"),
        ([{"name": "A", "quantity": 3}], "needs a value, a quantity and a price, or a weight"),
        ({"A": -5}, "A.value: expected a number from 0"),
        ({"A": 10**400}, "A.value: expected a number from 0"),
        ({"A": True}, "expected a number"),
        ({"A": "1,5"}, "expected a number"),
        ({"A": 0}, "add up to 0"),
        ({"A": "60%", "B": "20%"}, "weights add up to 80"),
        ({"A": 500, "B": "20%"}, "holdings.B has no value"),
        ({"A": {"value": 1, "duration": 365}}, "A.duration: expected a number from 0 to 100"),
        ({"A": {"value": 1, "currency": "inr"}, "B": {"value": 1, "currency": "USD"}}, "mixes INR and USD"),
        ([{"name": "A", "value": 1}] * 1001, "the limit is 1,000"),
    ],
)
def test_holdings_that_would_need_a_guess_are_refused(given, message):
    with pytest.raises(InvalidInput, match=re.escape(message)):
        read_portfolio(given)


@pytest.mark.parametrize(
    ("question", "basis_points"),
    [
        ("What if the RBI cuts by 25bp?", [-25]),
        ("I hold 60% in bonds. What if rates fall by 0.5%?", [-50]),
        ("What would a 1% rate hike do?", [100]),
        ("Will my value fall if rates rise 75 basis points?", [75]),
        ("If interest rates go up by half a percent?", [50]),
        ("Suppose a 2 percentage point drop in interest rates", [-200]),
        ("If the repo rate goes from 6.5% to 6%?", [-50]),
        ("What does a 50 bps move do?", [50, -50]),
        ("What if rates rise or fall by 1%?", [100, -100]),
        ("Shock of -30bps", [-30]),
        ("What if rates rise to 7%?", None),
        ("What if stocks fall 10% while rates hold?", None),
        ("My fund charges 40 bps in fees. What is my risk?", None),
    ],
)
def test_the_rate_move_comes_from_the_question(question, basis_points):
    assert rate_move_in(question) == RateMove(basis_points or [100, -100], asked=basis_points is not None)


def test_an_unknown_duration_gives_no_estimate():
    figures = describe_figures(read_portfolio({"Gilt fund": 500}), rate_move_in(QUESTION))
    assert "The effect of a rate move is unknown" in figures
    assert "basis points" not in figures


def test_lots_of_one_name_count_together_towards_concentration():
    lots = [{"name": "A", "value": 30}, {"name": "B", "value": 40}, {"name": "A", "value": 30}]
    assert "largest holding, A, is 60.0%" in describe_figures(read_portfolio(lots), rate_move_in(""))
