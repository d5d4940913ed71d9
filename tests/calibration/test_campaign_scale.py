"""The whole calibration on the campaign that was simulated independently of this project."""

import numpy as np
import pytest

from naipsd.calibration.energy_scale.efficiency import measure_efficiency
from naipsd.calibration.energy_scale.scale import calibrate, spectrum_of_charges
from naipsd.calibration.photoelectron.response import measure_response
from naipsd.formats.registry import read_hits
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import crystal_events
from naipsd.settings.calibration import Calibration
from naipsd.settings.pulses import Coincidence, Integration
from naipsd.settings.setup import CrystalPmt, Digitiser

PMTS = {"PMT1": CrystalPmt(board=2, channel=0), "PMT2": CrystalPmt(board=2, channel=1)}
DIGITISER = Digitiser(format="pixie16")


def events_of(data, pattern):
    chunks = read_hits(sorted((data / "campaign" / "raw").glob(pattern)), DIGITISER)
    blocks = [
        TimedBlock(hits.timestamp_ns.min(), hits.timestamp_ns.max(), lambda hits=hits: hits)
        for hits in chunks
    ]
    events = list(crystal_events(blocks, PMTS, DIGITISER, Coincidence()))
    return Traces.concatenate([one.traces for one in events]), np.concatenate(
        [one.timestamp_ns for one in events]
    )


@pytest.mark.filterwarnings("error::naipsd.core.errors.DataWarning")
def test_energies_match_the_truth(data):
    runs = {
        source: events_of(data, f"{source.replace('-', '').lower()}.bin")[0]
        for source in ("Am-241", "Ba-133", "Cs-137")
    }
    sample = Traces.concatenate(list(runs.values()))
    response, _ = measure_response(sample, PMTS, DIGITISER)

    def charge_pe(traces):
        return measure(traces, response, Integration()).charge_pe.sum(axis=1)

    spectra = [spectrum_of_charges(source, charge_pe(traces), source) for source, traces in runs.items()]
    scale = calibrate(spectra, Calibration(), measure_efficiency(sample, response, Integration()))
    assert 1 / (scale.kev_per_unit * scale.collected_share) == pytest.approx(1.8, rel=0.06)

    traces, timestamp_ns = events_of(data, "beam01-*.bin")
    truth = np.genfromtxt(data / "campaign" / "truth.csv", delimiter=",", names=True, dtype=None)
    truth = truth[(truth["run"] == "beam01") & np.isin(truth["kind"], ["gamma", "elastic"])]
    rows = np.searchsorted(timestamp_ns, truth["timestamp_ns"] - 2000).clip(max=len(traces) - 1)
    matched = np.abs(timestamp_ns[rows] - truth["timestamp_ns"]) < 2000
    energy_kev = scale.kev_per_unit * charge_pe(traces)[rows]
    for low, high in [(2, 5), (5, 10), (10, 20), (20, 40)]:
        inside = matched & (truth["energy_kev"] > low) & (truth["energy_kev"] < high)
        assert energy_kev[inside].mean() == pytest.approx(truth["energy_kev"][inside].mean(), rel=0.06)
