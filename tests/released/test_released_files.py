"""Files of every stored format version open and mean the same. They are simulated; never remake them."""

import json
from pathlib import Path

import numpy as np
import pytest

import naipsd
from naipsd.storage.provenance import FORMAT_VERSION


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_stored_model_scores_stored_hits_as_it_did(version):
    folder = Path(__file__).with_name(f"version-{version}")
    expected = json.loads((folder / "expected.json").read_text())
    hits = naipsd.read_hits(folder / "hits.root")
    assert hits.samples.sum() == expected["sample_sum"]
    assert hits.timestamp_ns[-1] == 2**53 + 7 * 40_001
    scores = naipsd.load_model(folder / "model.root").score(hits.samples.reshape(8, 2, -1))
    for name, values in expected["scores"].items():
        np.testing.assert_allclose(scores[name], values, atol=1e-3, err_msg=name)
