"""The optional projection to a brighter crystal."""

import numpy as np
import pytest
from workflows import changed_config, copy_run, read_csv, run_workflow


def test_the_projection_moves_the_energies_and_a_simulation_stands_beside_it(
    small_campaign, small_run, tmp_path
):
    out = copy_run(small_run, tmp_path / "out")
    config = changed_config(
        small_campaign, tmp_path, {"brighter": {"light_yield_pe_per_kev": 18, "events_per_bin": 400}}
    )
    assert "assumes that separation depends on the number" in run_workflow(config, out, "brighter").stdout
    assert (out / "results" / "brighter" / "auc.pdf").exists()
    rows = [row for row in read_csv(out / "results" / "brighter.csv") if row["method"] == "photon"]

    def column(origin, name):
        return np.array([float(row[name]) for row in rows if row["origin"] == origin])

    gain = 18 / column("analysed", "light_yield_pe_per_kev")
    assert column("projected", "e_high_kev") == pytest.approx([12, 24, 40] / gain)
    assert column("projected", "auc") == pytest.approx(column("analysed", "auc"))
    assert column("simulated_brighter", "pe_high") == pytest.approx(column("analysed", "pe_high"))
    # The simulated shapes converge at low energy, which the projection cannot know.
    assert column("simulated_brighter", "auc")[-1] < column("simulated_alike", "auc")[-1] - 0.05
