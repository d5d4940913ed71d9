"""`naipsd compare`."""

import json
import re

import pytest
from workflows import NAIPSD, command, copy_run, read_csv

from naipsd.cli.outcome import read_outcome
from naipsd.core.errors import InputError
from naipsd.report.comparison import comparison


def compared(first, second):
    return comparison(read_outcome(first), read_outcome(second))


def row_of(text, start):
    (line,) = (line.strip() for line in text.splitlines() if line.strip().startswith(start))
    return re.split(r"\s{2,}", line)[1:]


def edit(path, change):
    record = json.loads(path.read_text())
    change(record)
    path.write_text(json.dumps(record))


def test_the_command_shows_the_changed_settings_and_what_they_did(small_run, thin_run):
    text = command(NAIPSD, "compare", small_run, thin_run).stdout
    settings = next(part for part in text.split("\n\n") if part.startswith("Settings"))
    assert len(settings.splitlines()) == 4
    assert row_of(text, "cuts.taggers.010.min_charge") == ["–", "1000000000.0"]
    assert row_of(text, "energy_bins_kev") == ["[4.0, 12.0, 24.0, 40.0]", "[2.0, 2.001, 40.0]"]
    flow = [row for row in read_csv(small_run / "results" / "cut_flow.csv") if row["pair"] == "010"][-1]
    assert row_of(text, "010  ")[:3] == [flow["nuclear"], "0", f"−{flow['nuclear']}"]
    assert row_of(text, "LS.b-1  ")[2] == "0"
    assert "(simulated data)" in text


def test_a_changed_auc_and_changed_code_are_shown(small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    path = out / "results" / "auc.csv"
    row = next(row for row in read_csv(path) if (row["method"], row["evaluation"]) == ("llr", "held_out"))
    path.write_text(path.read_text().replace(row["auc"], repr(float(row["auc"]) - 0.125)))
    edit(out / "results" / "provenance" / "evaluate.json", lambda record: record.update(code="other"))
    text = compared(small_run, out)
    assert "Settings and runs: the same" in text
    assert "Code: differs in evaluate\n" in text
    assert re.search(rf"4–12 keV +LLR +{float(row['auc']):.3f} ± .* −0\.1250\n", text)
    assert re.search(r"24–40 keV +lnMT .* \+0\.0000\n", text)


def test_results_that_are_older_than_the_settings_are_not_passed_off_as_theirs(small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    edit(out / "work" / "analysis.json", lambda analysis: analysis["config"]["folds"].update(seed=9))
    text = compared(small_run, out)
    assert row_of(text, "folds.seed") == ["0", "9"]
    assert f"No AUCs to compare: {out} has none" in text
    edit(
        out / "work" / "analysis.json", lambda analysis: analysis["config"]["cuts"].update(max_asymmetry=0.1)
    )
    with pytest.raises(InputError, match="has not got as far as the cuts"):
        read_outcome(out)


def test_a_wrong_or_damaged_folder_is_named(small_run, tmp_path):
    with pytest.raises(InputError, match=r"results: has no work/analysis\.json"):
        read_outcome(small_run / "results")
    out = copy_run(small_run, tmp_path / "out")
    (out / "results" / "auc.csv").unlink()
    with pytest.raises(InputError, match=r"out/results/auc\.csv: No such file"):
        read_outcome(out)
    (out / "work" / "analysis.json").write_text("{")
    with pytest.raises(InputError, match="is damaged"):
        read_outcome(out)
