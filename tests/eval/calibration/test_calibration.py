import asyncio
import json

import pytest

from genie_mesh.core.errors import InvalidInput
from genie_mesh.eval.calibration.label_files import Labelled, read_labels, write_csv
from support.data import DATA, needs_data

CLEAN = "label,judge_score\nbad,0.1\nbad,0.7\ngood,0.4\ngood,0.9\ngood,\n"


@needs_data
def test_the_public_verdicts_give_their_known_figures(genie):
    result = json.loads(genie("judge", "calibrate", DATA / "judge/verdicts.jsonl.gz", "--json").stdout)
    figures = [round(result[name], 3) for name in ("n", "precision", "recall", "false_negative_rate", "kappa")]
    assert figures == [1339, 0.504, 0.622, 0.378, 0.460]


def test_errors_count_apart_a_threshold_is_advised_drift_shows_and_a_limit_fails_the_job(genie, tmp_path):
    (tmp_path / "labels.csv").write_text(CLEAN)
    result = json.loads(genie("judge", "calibrate", "labels.csv", "--json").stdout)
    assert (result["n"], result["judge_errors"], result["false_negative_rate"], result["kappa"]) == (4, 1, 0.5, 0)
    assert result["intervals"]["recall"] == pytest.approx([0.0945, 0.9055], abs=1e-4)
    failing = genie("judge", "calibrate", "labels.csv", "--max-false-negative-rate", 0.1)
    assert (failing.exit_code, "was 0.500" in failing.stdout) == (1, True)
    advised = ["--threshold", result["threshold_for_wanted_miss_rate"]]
    assert genie("judge", "calibrate", "labels.csv", "--max-false-negative-rate", 0.1, *advised).exit_code == 0


async def test_outputs_are_judged_by_the_configured_model(genie, tmp_path, model):
    model.always(lambda request: '{"score": 1}' if "awful" in request["messages"][1]["content"] else '{"score": 9}')
    (tmp_path / "genie.yaml").write_text(json.dumps({"llm": {"providers": [model.openai]}}))
    (tmp_path / "rows.jsonl").write_text('{"label": "bad", "output": "awful"}\n{"label": "good", "output": "nice"}\n')
    result = json.loads((await asyncio.to_thread(genie, "judge", "calibrate", "rows.jsonl", "--json")).stdout)
    assert (result["kappa"], result["judge"]) == (1, "scripted")


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";").replace(".", ",")).encode(),
        b"My labels,,\n,,\n Label ,Judge Score,\nBAD,10%,\nbad ,70%,\n,,\nGood,.4,\ngood,9E-1,\ngood\n",
    ],
)
def test_a_file_from_a_spreadsheet_reads_like_a_clean_one(tmp_path, saved):
    (tmp_path / "clean.csv").write_text(CLEAN)
    (tmp_path / "saved.csv").write_bytes(saved)
    assert read_labels(tmp_path / "saved.csv") == read_labels(tmp_path / "clean.csv")


@pytest.mark.parametrize(
    ("row", "cause"), [("meh,1", "line 2: label"), ("bad,7", "from 0 to 1"), ("bad,0,5", "more cells")]
)
def test_a_bad_row_is_named(tmp_path, row, cause):
    (tmp_path / "labels.csv").write_text(f"label,judge_score\n{row}\n")
    with pytest.raises(InvalidInput, match=cause):
        read_labels(tmp_path / "labels.csv")


def test_an_export_holds_no_formula_and_reads_back_the_same(tmp_path):
    rows = [Labelled("bad", 0.1, "@cmd", text) for text in ("=1+1", "-2", "'=x", "it's\nfine")]
    with (tmp_path / "out.csv").open("w", newline="") as out:
        write_csv(rows, out)
    assert ",'@cmd,'=1+1" in (tmp_path / "out.csv").read_text()
    assert read_labels(tmp_path / "out.csv") == rows


@pytest.mark.parametrize("mark", ["n/a", "NA", "#N/A", "NaN", "null", "None", "-", "\u2014"])
def test_a_mark_for_a_missing_score_is_read_as_missing(tmp_path, mark):
    (tmp_path / "labels.csv").write_text(f"label,judge_score\nbad,{mark}\n")
    assert read_labels(tmp_path / "labels.csv") == [Labelled("bad")]


def test_a_bare_nan_in_json_lines_is_a_missing_score(tmp_path):
    (tmp_path / "labels.jsonl").write_text('{"label": "bad", "output": "\\" NaN", "judge_score": NaN}\n')
    assert read_labels(tmp_path / "labels.jsonl") == [Labelled("bad", output='" NaN')]
