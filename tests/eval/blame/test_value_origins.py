from genie_mesh.eval.blame.analysis import Analysis
from genie_mesh.eval.blame.ranker import load_weights
from genie_mesh.eval.history.edges import Check, Edge

PROSE = " The harbour cargo is under review." * 30
CODE = "For the harbour cargo:\n```python\nprint(total())\n```"


def blame_of(*hops):
    edges = [Edge(hop_index=0, agent="user", output_preview="Report the harbour cargo of 2031.")]
    for index, (agent, text, *more) in enumerate(hops, 1):
        edges.append(Edge(hop_index=index, agent=agent, output_preview=text, **dict(*more)))
    return Analysis(edges).blame("r", "failed", failed=True, weights=load_weights(), alpha=0.55)


def test_the_agent_that_introduced_the_answers_value_is_blamed_and_the_value_is_cited():
    blame = blame_of(
        ("planner", "1. Find the cargo of 2031.\n2. Check it." + PROSE),
        ("analyst", "The harbour cargo is 4,100 tonnes."),
        ("writer", "In 2031 the harbour cargo was 4100 tonnes."),
        ("planner", "Done."),
    )
    assert (blame.root_cause_agent, blame.root_cause_hop, blame.method) == ("analyst", 2, "graph+provenance")
    assert 'At hop 2 it introduced "4,100", which the final answer repeats.' in blame.agents[0].reason


def test_values_from_a_tool_result_or_an_input_are_not_new():
    fetched = Check(1, "s", "tool_result", "allow", preview="cargo: 310, 320, 330")
    blame = blame_of(
        ("reader", "The harbour cargo is 310, 320, 330 and 340.", {"checks": [fetched], "input_preview": "cargo 340"}),
        ("writer", "The harbour cargo is 7777." + PROSE),
    )
    assert [(each.agent, each.blame_pct) for each in blame.agents] == [("writer", 100), ("reader", 0)]


def test_the_author_of_code_answers_for_its_output_and_its_crash():
    printed = blame_of(("coder", CODE), ("shell", "exit code 0: 4100"), ("writer", "The harbour cargo is 4100."))
    assert 'wrote code whose output (hop 2) introduced "4100"' in printed.agents[0].reason
    crashed = blame_of(("coder", CODE), ("shell", "exit code 1: NameError: total", {"error": "failed"}))
    assert [(each.agent, each.blame_pct) for each in crashed.agents] == [("coder", 100), ("shell", 0)]
    assert crashed.agents[1].reason == "At hop 2 it only ran the code of hop 1."


def test_an_agent_that_was_given_no_code_answers_for_what_it_ran():
    blame = blame_of(("planner", "Add up the harbour cargo."), ("worker", "exit code 1", {"error": "failed"}))
    assert blame.root_cause_agent == "worker"


def test_a_recorded_fault_outranks_provenance():
    blame = blame_of(("a", "The harbour cargo is 4100." + PROSE), ("b", None, {"error": "crashed"}))
    assert blame.root_cause_agent == "b"


def test_a_private_value_is_never_quoted():
    blame = blame_of(("member", "The harbour cargo is 4100.", {"private_to": "member"}))
    assert ("4100" in repr(blame), "a value from a private step" in blame.agents[0].reason) == (False, True)
