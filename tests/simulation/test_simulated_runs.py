import csv
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import yaml

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.formats.registry import read_hits
from naipsd.settings.setup import Beam, Channels, Digitiser
from naipsd.settings.simulation import Simulation
from naipsd.simulation import campaign
from naipsd.simulation.campaign import simulate_run
from naipsd.simulation.electronics import height_per_charge

DEMO = yaml.safe_load((SHARE / "config" / "config.yaml").read_text())
DIGITISER = Digitiser(**DEMO["digitiser"])
CHANNELS = Channels(**DEMO["channels"])


@dataclass
class Run:
    paths: list[Path]
    truth: np.ndarray
    digitiser: Digitiser

    def stream(self):
        return b"".join(path.read_bytes() for path in self.paths)

    def hits(self):
        """(board, channel, timestamp, fine time, trace, flagged) of every hit."""
        for hits in read_hits(self.paths, self.digitiser):
            flagged = hits.pileup | hits.out_of_range
            columns = (hits.board, hits.channel, hits.timestamp_ns, hits.fine_ns.astype(float))
            yield from zip(*columns, map(hits.waveform, range(len(hits))), flagged, strict=True)

    def of(self, place):
        """The times and traces of one channel."""
        hits = [hit for hit in self.hits() if hit[:2] == (place.board, place.channel)]
        return np.array([hit[2] + hit[3] for hit in hits]), np.array([hit[4] for hit in hits], float)


def simulate(
    folder, name="a", kind="beam", source=None, files=1, digitiser=DIGITISER, channels=CHANNELS, **settings
):
    paths = [folder / f"{name}-{index}.bin" for index in range(files)]
    settings = Simulation(**{"beam_events": 200, "source_events": 200, "crystal_events": 200} | settings)
    simulate_run(name, kind, source, settings, digitiser, channels, Beam(), paths, folder / f"{name}.csv")
    truth = np.genfromtxt(folder / f"{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    return Run(paths, truth, digitiser)


def nearest(times_ns, to_ns):
    return np.abs(times_ns - to_ns[:, None]).argmin(axis=1)


@pytest.fixture(scope="module")
def beam_run(tmp_path_factory):
    return simulate(
        tmp_path_factory.mktemp("beam"), files=3, beam_events=3000, drift_ns=0, cfd_failure_fraction=0
    )


def test_the_demo_configuration_states_the_default_crystal():
    assert Simulation(**DEMO["simulation"]).crystal == Simulation().crystal


def test_bytes_depend_on_seed_and_name_but_not_on_the_files(tmp_path):
    first = simulate(tmp_path / "1")
    again = simulate(tmp_path / "2", files=4)
    assert first.stream() == again.stream()
    assert (tmp_path / "1" / "a.csv").read_bytes() == (tmp_path / "2" / "a.csv").read_bytes()
    assert simulate(tmp_path / "3", name="b").stream() != first.stream()
    assert simulate(tmp_path / "4", seed=1).stream() != first.stream()


def test_files_are_cut_inside_records_and_hits_are_unsorted(beam_run):
    hits = list(beam_run.hits())
    ends = np.cumsum([16 + 2 * len(hit[4]) for hit in hits])
    cuts = np.cumsum([path.stat().st_size for path in beam_run.paths])
    assert np.isin(cuts, ends).tolist() == [False, False, True]
    assert (np.diff([hit[2] for hit in hits]) < 0).mean() > 0.05
    assert 0.003 < np.mean([hit[5] for hit in hits if len(hit[4])]) < 0.03


def test_truth_has_the_columns_of_the_independent_campaign(beam_run, data):
    with (data / "campaign" / "truth.csv").open() as file:
        assert beam_run.truth.dtype.names == (*next(csv.reader(file)), "label", "data")
    assert set(beam_run.truth["data"]) == {"simulated"}
    labels = set(zip(beam_run.truth["kind"], beam_run.truth["label"], strict=True))
    assert labels == {("elastic", 1), ("noise", -1)} | {
        (kind, 0) for kind in ("gamma", "inelastic", "diagonal", "accidental")
    }


def test_every_true_event_has_its_hits_and_no_hit_lacks_an_event(beam_run):
    truth = beam_run.truth
    lit = []
    for pmt in CHANNELS.crystal.values():
        times_ns, _ = beam_run.of(pmt)
        event = nearest(truth["timestamp_ns"], times_ns)
        assert np.abs(times_ns - truth["timestamp_ns"][event]).max() < 3000
        assert len(set(event)) == len(event) < len(truth)
        lit.append(event)
    assert len(np.union1d(*lit)) == len(truth)
    for name, tagger in CHANNELS.taggers.items():
        assert beam_run.of(tagger)[0] == pytest.approx(
            truth["timestamp_ns"][truth["tagger"] == name], abs=1600
        )


def test_neutrons_are_late_and_slow_in_the_tagger(beam_run):
    kind = beam_run.truth["kind"][beam_run.truth["tagger"] == "LS3"]
    times_ns, traces = beam_run.of(CHANNELS.taggers["LS3"])
    phase_ns = (times_ns - beam_run.of(CHANNELS.beam_sync)[0][0]) % 747
    traces -= traces[:, :40].mean(axis=1, keepdims=True)
    tail = traces[:, 64:].sum(axis=1) / traces.sum(axis=1)
    assert np.median(phase_ns[kind == "elastic"]) - np.median(phase_ns[kind == "gamma"]) == pytest.approx(
        41, abs=2
    )
    assert np.median(tail[kind == "elastic"]) > 2 * np.median(tail[kind == "gamma"])
    assert np.ptp(phase_ns[kind == "diagonal"]) > 400


def test_a_trace_starts_one_pretrigger_before_its_timestamp(beam_run):
    tagger_hits = [hit for hit in beam_run.hits() if 2 <= hit[1] <= 8 and not hit[5]]
    after_trigger_ns = [2.0 * hit[4].argmax() - 100 - hit[3] for hit in tagger_hits]
    assert np.all(np.abs(np.percentile(after_trigger_ns, [5, 95]) - 3) < 2)


def test_gamma_rays_and_the_monitor_drift_together(tmp_path):
    only_gamma = dict.fromkeys(Simulation().mix.model_dump(), 0) | {"gamma": 1}
    run = simulate(tmp_path, beam_events=1500, drift_ns=20, mix=only_gamma, cfd_failure_fraction=0)
    sync_ns, monitor_ns, tagger_ns = (
        run.of(place)[0] for place in (CHANNELS.beam_sync, CHANNELS.phase_monitor, CHANNELS.taggers["LS0"])
    )
    assert np.ptp((sync_ns - sync_ns[0] + 100) % 747) < 1
    monitor_phase, tagger_phase = ((times_ns - sync_ns[0]) % 747 for times_ns in (monitor_ns, tagger_ns))
    assert np.ptp(tagger_phase) > 20
    left_ns = tagger_phase - monitor_phase[nearest(monitor_ns, tagger_ns)]
    assert np.median(np.abs(left_ns - np.median(left_ns))) < 1.5


@pytest.mark.parametrize("sample_ns", [2, 4, 10])
def test_another_apparatus_is_followed(tmp_path, sample_ns):
    channels = Channels(
        crystal={"only": {"board": 5, "channel": 15}},
        taggers={
            "far": {"board": 3, "channel": 0, "angle_deg": -60, "distance_mm": 900, "polarity": "positive"}
        },
        beam_sync={"board": 14, "channel": 0},
    )
    digitiser = Digitiser(sample_ns=sample_ns, polarity="negative", adc_bits=14, pretrigger_ns=200)
    crystal = {"trace_ns": 1200, "light_yield_pe_per_kev": 12, "photoelectron_height_adc": [80]}
    run = simulate(tmp_path, digitiser=digitiser, channels=channels, crystal=crystal)
    assert {hit[:2] for hit in run.hits()} == {(5, 15), (3, 0), (14, 0)}
    traces = run.of(channels.crystal["only"])[1]
    tagger_traces = run.of(channels.taggers["far"])[1]
    assert traces.shape == (len(run.truth), 1200 // sample_ns)
    crystal_pulse = np.median(traces, axis=0)
    tagger_pulse = np.median(tagger_traces, axis=0)
    assert crystal_pulse[0] > 4096
    assert 200 < sample_ns * crystal_pulse.argmin() < 330
    assert 200 <= sample_ns * tagger_pulse.argmax() <= 220
    bright = run.truth[run.truth["kind"] == "gamma"]
    assert bright["photoelectrons"].sum() / bright["energy_kev"].sum() == pytest.approx(12, rel=0.03)


@pytest.mark.parametrize(
    ("kind", "source", "nuclear"),
    [("nr", None, 1), ("er", None, 0), ("untagged", None, 0.3), ("calibration", "Ba-133", 0)],
)
def test_other_runs_have_only_the_crystal(tmp_path, kind, source, nuclear):
    run = simulate(tmp_path, kind=kind, source=source)
    assert {hit[1] for hit in run.hits()} == {0, 1}
    assert run.truth["label"].mean() == pytest.approx(nuclear, abs=0.1 * (0 < nuclear < 1))


def test_a_single_event_fills_several_files(tmp_path):
    run = simulate(tmp_path, kind="calibration", source="Am-241", source_events=1, files=3)
    assert all(path.stat().st_size for path in run.paths)
    assert len(list(run.hits())) == 2


def test_a_run_too_faint_to_trigger_has_no_hits(tmp_path):
    settings = Simulation(crystal_events=5, crystal_energy_kev=(0, 1e-9))
    simulate_run(
        "a", "er", None, settings, DIGITISER, CHANNELS, Beam(), [tmp_path / "a.bin"], tmp_path / "a.csv"
    )
    assert (tmp_path / "a.bin").read_bytes() == b""
    assert len((tmp_path / "a.csv").read_text().splitlines()) == 1


def test_memory_does_not_grow_with_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(campaign, "_BLOCK_EVENTS", 500)

    def peak_bytes(events):
        settings = Simulation(crystal_events=events)
        tracemalloc.start()
        simulate_run(
            "a", "er", None, settings, DIGITISER, CHANNELS, Beam(), [tmp_path / "a.bin"], tmp_path / "a.csv"
        )
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(1500) * 1.2 > peak_bytes(6000)


def test_a_failed_run_leaves_no_file(tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError("no space left")

    monkeypatch.setattr(campaign, "_truth_rows", full_disk)
    with pytest.raises(OSError, match="no space"):
        simulate(tmp_path, files=2)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"kind": "cosmic"}, "run a: its kind"),
        ({"kind": "calibration", "source": "Cs-134"}, "run a: its source"),
        ({"files": 0}, "raw files"),
        ({"digitiser": Digitiser(format="compass")}, "digitiser.format"),
        ({"digitiser": Digitiser(sample_ns=1)}, "digitiser.sample_ns"),
        ({"digitiser": Digitiser(firmware=30000)}, "digitiser.firmware"),
        ({"digitiser": Digitiser(adc_bits=18)}, "digitiser.adc_bits"),
        ({"channels": Channels(crystal={"A": {"board": 2, "channel": 0}})}, "channels.taggers"),
        ({"channels": Channels(crystal={"A": {"channel": 0}}), "kind": "er"}, "channels.crystal.A"),
    ],
)
def test_what_cannot_be_simulated_is_named(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        simulate(tmp_path, **changes)


def test_one_run_can_differ_in_afterglow_and_have_a_gain_that_drifts(tmp_path):
    conditions = {"a": {"afterglow_hz": [2e6, 0], "gain": [1, 0.8], "gain_drift": [0, 0.5]}}
    common = {"kind": "er", "crystal_events": 1200, "crystal_energy_kev": (30, 31), "pileup_fraction": 0}
    changed, usual = (simulate(tmp_path, name, conditions=conditions, **common) for name in "ab")

    def charges(run, pmt):
        times_ns, traces = run.of(CHANNELS.crystal[pmt])
        return (traces - np.percentile(traces[:, :40], 50)).sum(axis=1)[np.argsort(times_ns)]

    photoelectron = 42 / height_per_charge(2)
    stray = charges(changed, "PMT1").mean() - charges(usual, "PMT1").mean()
    assert stray / photoelectron == pytest.approx(2e6 * 2000e-9, abs=0.8)
    halves = charges(changed, "PMT2").reshape(2, -1).mean(axis=1) / charges(usual, "PMT2").mean()
    assert halves == pytest.approx([0.8 * 1.125, 0.8 * 1.375], rel=0.04)


def test_neutron_runs_can_hold_gamma_rays_and_untagged_runs_noise(tmp_path):
    fractions = {"nr_gamma_fraction": 0.4, "untagged_noise_fraction": 0.5, "crystal_events": 900}
    assert simulate(tmp_path, kind="nr", **fractions).truth["label"].mean() == pytest.approx(0.6, abs=0.05)
    assert set(simulate(tmp_path, kind="noise").truth["label"]) == {-1}
    truth = simulate(tmp_path, kind="untagged", **fractions).truth
    assert np.mean(truth["label"] == -1) == pytest.approx(0.5, abs=0.05)
    fastest_first = ("cherenkov", "bell", "gamma", "afterglow")
    mean_times_ns = [np.median(truth["mean_time_ns"][truth["kind"] == kind]) for kind in fastest_first]
    assert mean_times_ns == sorted(mean_times_ns)


def test_one_run_can_have_less_light_or_a_shorter_decay(tmp_path):
    conditions = {"dim": {"light": 0.85}, "warm": {"decay_time": 0.9}}
    common = {"kind": "nr", "crystal_events": 600, "crystal_energy_kev": (40, 41), "conditions": conditions}
    dim, warm, usual = (simulate(tmp_path, name, **common).truth for name in ("dim", "warm", "usual"))

    def ratio(truth, column):
        return truth[column].mean() / usual[column].mean()

    assert ratio(dim, "photoelectrons") == pytest.approx(0.85, abs=0.02)
    assert ratio(dim, "mean_time_ns") == pytest.approx(1, abs=0.02)
    assert ratio(warm, "photoelectrons") == pytest.approx(1, abs=0.02)
    assert ratio(warm, "mean_time_ns") == pytest.approx(0.92, abs=0.02)  # the rise and the window stay


def test_untagged_runs_can_hold_a_line_a_continuum_and_surface_events(tmp_path):
    fractions = {f"untagged_{name}_fraction": 0.2 for name in ("noise", "line", "continuum", "surface")}
    truth = simulate(tmp_path, kind="untagged", crystal_events=1500, **fractions).truth
    gamma_kev = truth["energy_kev"][truth["kind"] == "gamma"]
    surface = truth[truth["kind"] == "surface"]
    counts = [np.sum(gamma_kev == 49), np.sum((gamma_kev > 45) & (gamma_kev != 49)), len(surface)]
    assert counts == pytest.approx([300, 300, 300], abs=50)
    assert surface["mean_time_ns"].mean() < 0.8 * truth["mean_time_ns"][truth["kind"] == "elastic"].mean()
    with pytest.raises(ValueError, match=r"add up to 1\.3"):
        Simulation(**fractions | {"untagged_line_fraction": 0.7})


def test_a_slow_run_can_pause_in_its_files_or_between_them(tmp_path):
    conditions = {"cycles": {"pauses": {"length_s": 7200}}, "files": {"pauses": {"between_files_s": 5e4}}}
    common = {"kind": "er", "files": 2, "crystal_events": 500, "rate_hz": 100 / 86_400}
    time_s = simulate(tmp_path, "cycles", conditions=conditions, **common).truth["timestamp_ns"] / 1e9
    assert 35_000 < (time_s % 43_200).max() < 36_040  # the clock starts within 40 s of zero
    assert time_s[-1] / 86_400 == pytest.approx(6, rel=0.15)

    run = simulate(tmp_path, "files", conditions=conditions, **common)
    first, second = ([hit[2] for hit in Run([path], run.truth, DIGITISER).hits()] for path in run.paths)
    assert 5e4 < (min(second) - max(first)) / 1e9 < 6e4
    with pytest.raises(InputError, match="outlast"):
        simulate(tmp_path, **common | {"crystal_events": 3000})
