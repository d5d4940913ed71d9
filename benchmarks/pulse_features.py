"""Baseline, maximum, arrival and charge of simulated 1,000-sample traces, beside a dspeed processing chain.

dspeed has no integration over regions, so it is timed on the lighter task of summing the whole trace. For the
comparison, the samples that our charge leaves out are taken off its sum afterwards.
"""

from collections.abc import Callable

import lgdo
import numpy as np
from dspeed.processing_chain import build_processing_chain
from harness import Comparison, best_time
from scipy.ndimage import maximum_filter1d

from naipsd.pulses.features import Features, crystal_features, tagger_features
from naipsd.settings.pulses import Integration
from naipsd.settings.simulation import SimulatedCrystal
from naipsd.simulation.crystal import simulate_crystal

EVENTS = 10_000
SETTINGS = Integration()


def _peer(raw: np.ndarray, baseline_samples: int) -> Callable[[], dict[str, np.ndarray]]:
    def step(function: str, *args: object) -> dict[str, object]:
        return {"module": "dspeed.processors", "function": function, "args": list(args)}

    processors = {
        "baseline, noise, slope, intercept": step(
            "linear_slope_fit", f"raw[0:{baseline_samples}]", "baseline", "noise", "slope", "intercept"
        ),
        "pulse": step("bl_subtract", "raw", "baseline", "pulse"),
        "t_min, t_max, depth, height": step("min_max", "pulse", "t_min", "t_max", "depth", "height"),
        "arrival": step(
            "interpolated_time_point_thresh",
            *("pulse", f"{SETTINGS.arrival_fraction}*height", 0, 1, "'l'", "arrival"),
        ),
        "charge": {
            "module": "numpy",
            "function": "sum",
            "args": ["pulse", 1, None, "charge"],
            "kwargs": {"signature": "(n),(),()->()", "types": ["fii->f"]},
        },
    }
    outputs = ["baseline", "height", "arrival", "charge"]
    table = lgdo.Table({"raw": lgdo.WaveformTable(values=raw, dt=1, dt_units="ns", t0=0, t0_units="ns")})
    chain, _, result = build_processing_chain(processors, table, outputs=outputs)

    def work() -> dict[str, np.ndarray]:
        chain(table, result)
        return {name: result[name].nda for name in outputs}

    return work


def _agreement(ours: Features, peer: dict[str, np.ndarray], left_out: np.ndarray, sample_ns: float) -> str:
    """dspeed works in single precision, and keeps a stray pulse in the baseline where we leave it out."""
    clean = np.abs(ours.baseline_adc - peer["baseline"]) < 1e-3
    same = (
        clean
        & (np.abs(ours.height_adc - peer["height"]) < 1e-2)
        & (np.abs(ours.arrival_ns / sample_ns - peer["arrival"]) < 1e-2)
        & (np.abs(ours.charge_adc - (peer["charge"] - left_out)) < 1 + 1e-4 * np.abs(ours.charge_adc))
    )
    if clean.mean() < 0.99 or same.sum() < 0.999 * clean.sum():
        raise AssertionError(
            f"of {len(same)} traces, {clean.sum()} agree in baseline and {same.sum()} in all"
        )
    return (
        f"all four agree in {same.mean():.2%} of traces; {1 - clean.mean():.2%} have a pulse in the baseline"
    )


def run() -> list[Comparison]:
    rng = np.random.default_rng(6)
    energy_kev = rng.uniform(5, 40, EVENTS)
    labels = rng.integers(0, 2, EVENTS)
    sample = simulate_crystal(energy_kev, labels, SimulatedCrystal(), 6)
    pmt = sample.response.pmts[0]
    sample_ns = sample.response.sample_ns
    raw = np.ascontiguousarray(sample.traces.raw[sample.traces.length[:, 0] > 0, 0])
    count, width = raw.shape
    samples = raw.ravel()
    starts = np.arange(count) * width
    lengths = np.full(count, width)

    peer_s, peer = best_time(_peer(raw, pmt.readout.baseline_samples))
    crystal_s, crystal = best_time(
        lambda: crystal_features(samples, starts, lengths, pmt, sample_ns, SETTINGS), 5
    )
    tagger_s, tagger = best_time(
        lambda: tagger_features(samples, starts, lengths, pmt.readout, sample_ns, SETTINGS), 5
    )

    pulse = raw - crystal.baseline_adc[:, None]
    above = pulse > SETTINGS.threshold_photoelectrons * pmt.height_adc
    outside_regions = ~maximum_filter1d(above, 2 * SETTINGS.widen_samples + 1, axis=1)
    before_arrival = np.clip(tagger.arrival_ns[:, None] / sample_ns + 0.5 - np.arange(width), 0, 1)

    def comparison(charge: str, our_s: float, ours: Features, left_out: np.ndarray) -> Comparison:
        """`left_out` is the fraction of each sample that our charge does not include."""
        return Comparison(
            work=f"Baseline, maximum, arrival, charge ({charge})",
            peer="dspeed",
            unit="traces/s",
            our_rate=count / our_s,
            peer_rate=count / peer_s,
            agreement=_agreement(ours, peer, (pulse * left_out).sum(axis=1), sample_ns),
        )

    return [
        comparison("crystal regions", crystal_s, crystal, outside_regions),
        comparison("tagger gates", tagger_s, tagger, before_arrival),
    ]
