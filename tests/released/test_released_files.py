"""Files of every stored format version open and mean the same. They are simulated; never remake them."""

import json
from pathlib import Path

import numpy as np
from typer.testing import CliRunner

import naipsd
from naipsd.cli.main import app

FIRST = Path(__file__).with_name("version-1")  # stored by fe2eacc
SECOND = Path(__file__).with_name("version-2")  # stored by 035ff33


def expected_in(folder):
    return json.loads((folder / "expected.json").read_text())


def test_a_model_of_version_1_scores_stored_hits_as_it_did():
    expected = expected_in(FIRST)
    hits = naipsd.read_hits(FIRST / "hits.root")
    assert hits.samples.sum() == expected["sample_sum"]
    assert hits.timestamp_ns[-1] == 2**53 + 7 * 40_001
    scores = naipsd.load_model(FIRST / "model.root").score(hits.samples.reshape(8, 2, -1))
    for name, values in expected["scores"].items():
        np.testing.assert_allclose(scores[name], values, atol=1e-3, err_msg=name)


def test_a_model_of_version_2_scores_stored_hits_as_it_did():
    expected = expected_in(SECOND)
    hits = naipsd.read_hits(SECOND / "hits.root")
    assert hits.samples.sum() == expected["sample_sum"]
    assert hits.timestamp_ns[-1] == expected["last_timestamp_ns"]
    times_ns = hits.timestamp_ns.reshape(40, 2)
    start_ns = times_ns - times_ns.min(axis=1, keepdims=True)
    model = naipsd.load_model(SECOND / "model.root")
    assert model.provenance["format_version"] == 2
    scores = model.score(hits.samples.reshape(40, 2, -1), start_ns=start_ns)
    assert {"cnn", "noise_score"} <= expected["scores"].keys()
    for name, values in expected["scores"].items():
        np.testing.assert_allclose(scores[name], values, rtol=1e-5, atol=1e-4, err_msg=name)


def test_the_stored_results_of_version_2_can_be_shown(tmp_path):
    done = CliRunner().invoke(app, ["show", str(SECOND), "--most", "2", "-o", str(tmp_path / "events.png")])
    assert "2 of the" in done.output, done.exception
    assert (tmp_path / "events.png").stat().st_size > 0
