import asyncio
import re

import pytest

from genie_mesh.agents.finance.holdings import read_portfolio
from genie_mesh.core.errors import InvalidInput


@pytest.mark.parametrize(
    ("typed", "total", "currency"),
    [
        ("₹7.5 lakh", 750_000, "INR"),
        ("2 crore", 2e7, None),
        ("Rs. 2,50,000/-", 250_000, "INR"),
        ("Rs.500", 500, "INR"),
        ("INR 1.1Cr.", 1.1e7, "INR"),
        ("1 crore 20 lakhs rupees only", 1.2e7, "INR"),
        ("7.5E+05", 750_000, None),
        ("7.5L", 750_000, None),
        ("US$1.2m", 1.2e6, "USD"),
        ("600\u202f000 €", 600_000, "EUR"),
    ],
)
def test_an_amount_is_read_as_typed(typed, total, currency):
    portfolio = read_portfolio({"A": typed})
    assert (portfolio.total, portfolio.currency) == (total, currency)


@pytest.mark.parametrize(
    "given",
    [
        {"A": 750_000, "B": "₹2.5 lakh", "Grand Total:": "10 lakh"},
        {"TOTAL": 1e6, "A": 750_000, "B": 250_000},
        {"A": 750_000, "Equity total": 750_000, "B": 250_000, "Sub-total": 250_000, "total_value": 1e6},
        {"A": {"value_usd": 9000, "value_inr": 750_000}, "B": {"valueINR": 250_000}},
        '\ufeffName,Value,Duration\r\nA,"7,50,000",n/a\r\n\r\nB,250000\r\nTotal,1000000,\r\n',
        "My funds\nScheme Name;Market Value (Rs. in Lakhs)\nA;7.5\nB;2.5",
        "```csv\nname,value\nA,750000\nB,250000\n```\n",
        "Instrument\tQty.\tLTP\nA\t750\t₹1,000\nB\t250\t₹1,000",
        "| name | value |\n|---|--:|\n| A | 7,50,000 |\n| B | 2.5 lakh |\n| **Total** | 10 lakh |",
    ],
)
def test_a_statement_is_read_without_its_totals(given):
    portfolio = read_portfolio(given)
    assert [(held.name, held.weight) for held in portfolio.holdings] == [("A", 0.75), ("B", 0.25)]
    assert portfolio.total == 1e6


@pytest.mark.parametrize(
    "names",
    [("A", "Total Bond Market"), ("A", "TotalEnergies"), ("A", "Adani Total Gas"), ("Total equity", "Total debt")],
)
def test_a_holding_may_have_total_in_its_name(names):
    assert read_portfolio(dict.fromkeys(names, 500)).total == 1000


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"A": 5, "B": 5, "Total": 12}, "looks like a total"),
        ({"Gold": 5, "Total equity": 5}, "looks like a total"),
        ({"A": {"value_usd": 5}, "B": {"value_inr": 5}}, "mixes INR and USD"),
        ({"A": "$5", "B": "₹5"}, "mixes $ and INR"),
        ({"A": {"value_usd": 5}, "B": 5}, "B names no currency"),
        ({"A": {"value": "₹5", "currency": "USD"}}, "both INR and USD"),
        ({"A": {"value": 5, "Value": 6}}, "contradicts"),
        ({"A": "€1.250"}, "may mark thousands"),
        ({"A": "5-6 lakh"}, "expected a number"),
        ({"A": "2 lakh 50"}, "expected a number"),
        ("name,value\nA,6,00,000", "line 2: more cells"),
        ("name,value,duration\nA,600,000", "split at its comma"),
        ("name;value\nA;600.000", "may mark thousands"),
        ("Amounts in lakhs\nname,value\nA,6", "the title mentions"),
        ('name,value,note\nA,6,"x\nB,7,y', "line 2: a quote opens"),
        ("name,value" + "," * 200, "too many columns"),
        ("name,value" + "\n-" * 5001, "too many lines"),
        ("A,6\nB,7", "with a header"),
        ("name,value\n" + "A,1\n" * 1001, "the limit is 1,000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_what_would_need_a_guess_is_refused(given, cause):
    with pytest.raises(InvalidInput, match=re.escape(cause)):
        read_portfolio(given)


async def test_context_files_reach_the_answer(server, genie, tmp_path):
    files = {
        "a.yaml": "Holdings: [{name: A, value: 7,50,000}, {name: B, value: Rs. 2,50,000/-}]",
        "a.json": '{\n\t"mood": "\\ud83d\\ude00", "holdings": {"A": "\\u20b97.5 lakh", "B": 250000}}',
        "a.csv": 'name,value\r\nA,₹7.5 lakh\r\nB,"2,50,000"\r\nTotal,10 lakh\r\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_bytes(text.encode("utf-16"))
        options = ["--url", server.url, "--data-dir", server.directory.path, "--context", tmp_path / name]
        result = await asyncio.to_thread(genie, "ask", "What is my risk?", *options)
        assert "2 holdings worth INR 1,000,000" in result.output


@pytest.mark.parametrize(
    ("rows", "total"),
    [("A;600000,50;7,5", 600_000.5), ("A;€1.250;7,5\nB;1,250 €;", 1251.25), ("A;1.600.000,5;7,5 years", 1_600_000.5)],
)
def test_a_table_may_have_decimal_commas(rows, total):
    portfolio = read_portfolio(f"name;value;duration\n{rows}")
    assert (portfolio.total, portfolio.holdings[0].duration) == (total, 7.5)


def test_a_table_with_both_decimal_marks_is_refused():
    with pytest.raises(InvalidInput, match=r"line 2.*decimal mark"):
        read_portfolio("name;value\nA;7,5\nB;6,00,000")


async def test_a_csv_from_a_german_excel_is_answered(server, genie, tmp_path, caplog):
    (tmp_path / "h.csv").write_bytes("name;value;class;duration\r\nBünd;600000,50 €;bond;7,5\r\n".encode("cp1252"))
    ask = ("ask", "What if rates rise by 1%?", "--context", "h.csv", "--url", server.url, "--token", server.token())
    result = await asyncio.to_thread(genie, *ask)
    assert all(part in result.stdout for part in ("Bünd", "45,000")), result.output
    assert "read as Windows-1252" in caplog.text
