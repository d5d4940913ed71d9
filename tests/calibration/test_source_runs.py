"""Source runs through the workflow, with a background run and two sources at once."""

import json

import numpy as np
import pytest
from workflows import run_jobs, write_config
from writers import make_hits, write_wavedump

from naipsd.settings.setup import Digitiser
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal
from naipsd.simulation.spectra import source_light_kev


def test_two_sources_in_a_run_less_a_background_run(tmp_path):
    rng = np.random.default_rng(2)
    digitiser = {"sample_ns": 4, "adc_bits": 16, "pretrigger_ns": 200}
    crystal = SimulatedCrystal(
        light_yield_pe_per_kev=2, photoelectron_height_adc=[60], delay_ns=[0], trace_ns=1600
    )
    # The room has a line too, which would pull Am-241's.
    both = np.concatenate([source_light_kev("Am-241+Cs-137", 2500, rng), np.full(500, 85.0)])
    for run, light_kev, seconds in (("both", rng.permutation(both), 10), ("room", np.full(1000, 85.0), 20)):
        labels = np.zeros(len(light_kev), int)
        recorded = Digitiser(**digitiser)
        traces = simulate_crystal(light_kev, labels, crystal, 1, digitiser=recorded, pmts=1).traces
        times_ns = np.linspace(0, seconds * 1e9, len(labels)).astype(int)
        write_wavedump(
            tmp_path / f"{run}.dat", make_hits(list(traces.raw[:, 0]), channel=0, timestamp_ns=times_ns)
        )
    rows = [
        "run;kind;source;files",
        "both;calibration;Cs137 + Am241;both.dat",
        "room;calibration;Background;room.dat",
    ]
    (tmp_path / "runs.tsv").write_text("\n".join(rows))
    config = {
        "digitiser": digitiser | {"format": "wavedump"},
        "channels": {"crystal": {"PMT": {"channel": 0}}},
        "calibration": {"anchor_kev": 59.5},
    }
    run_jobs(write_config(tmp_path / "config.yaml", config), tmp_path, ["calibrate"])

    scale = json.loads((tmp_path / "results" / "calibration.json").read_text())
    (spectrum,) = scale["spectra"]
    assert sum(spectrum["background"]) == pytest.approx(500, rel=0.05)
    assert [peak["source"] for peak in scale["peaks"]] == ["Am-241", "Cs-137"]
    assert scale["light_yield_pe_per_kev"] == pytest.approx(2 * 1.15, rel=0.06)
