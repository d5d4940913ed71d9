"""Compiling the kernels before any job needs them, by analysing a few made-up traces."""

import numpy as np

from naipsd.core.compiled import awaits_compiling
from naipsd.discriminants.llr import shape_fits
from naipsd.evaluation.in_memory import scores_by_bin
from naipsd.pulses.containers import Traces
from naipsd.pulses.preparation import Preparation
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.search.noise_filter import NoiseFilter
from naipsd.search.profile import Slicing
from naipsd.settings.further_methods import Bdt, Photon, Svm
from naipsd.settings.paper_methods import Lc, Llr
from naipsd.settings.pulses import Integration, Waveforms

_SHAPE = (0.1, 0.4, 0.3, 0.2)
_PMT = PmtResponse("made up", Readout(1, 40.0, 16, 4095), 1.0, 0.0, 40.0, 100.0, 0.3, _SHAPE)
_CRYSTAL = Preparation(CrystalResponse(2.0, 200.0, (_PMT, _PMT)), 1.0, Integration(), Waveforms())


def _traces(events: int) -> Traces:
    rng = np.random.default_rng(0)
    light = rng.poisson(np.append(np.zeros(20), 0.3 * np.exp(-np.arange(100) / 30)), (events, 2, 120))
    signal = sum(_PMT.charge_adc * share * np.roll(light, lag, axis=2) for lag, share in enumerate(_SHAPE))
    raw = rng.normal(400 + signal).astype(np.uint16)
    return Traces(raw, np.full((events, 2), 120, np.int32), np.zeros((events, 2)))


def rehearse() -> None:
    """In the order in which the jobs need them."""
    if not awaits_compiling(shape_fits):
        return
    rows, response = np.arange(90), _CRYSTAL.response
    traces, labels = _traces(len(rows)), rows % 2
    pulses, measured = _CRYSTAL.pulses(traces), measure(traces, response, _CRYSTAL.integration)
    settings = {"lnmt": None, "llr": Llr(), "lc": Lc(), "photon": Photon(), "svm": Svm(), "bdt": Bdt()}
    scores_by_bin(pulses, labels, rows % 3, [rows], settings)
    slicing = Slicing.fit(traces, measured, response, pulses.window_ns)
    NoiseFilter.fit(slicing, slicing.profiles(traces, measured, response), pulses.energy_kev, labels, 0.9)
