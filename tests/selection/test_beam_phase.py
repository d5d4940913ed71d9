import numpy as np
import pytest
from selection_chain import blocks_of

from naipsd.core.errors import DataWarning
from naipsd.core.table import take
from naipsd.selection import phase
from naipsd.selection.phase import measure_drift
from naipsd.selection.sync import beam_phase, wrapped
from naipsd.settings.setup import Channels

PERIOD_NS = 747.0
START_NS = 2**58
CHANNELS = Channels(crystal={"A": {"channel": 0}}, beam_sync={"channel": 1}, phase_monitor={"channel": 2})


def split(time_ns, tick_ns=10):
    whole_ns = (time_ns // tick_ns * tick_ns).astype(np.int64)
    return {"timestamp_ns": START_NS + whole_ns, "fine_ns": (time_ns - whole_ns).astype(np.float32)}


@pytest.mark.parametrize(
    ("prescale", "true_period_ns", "tolerance_ns"),
    [(1, 747.3, 0.4), (100, 747.3, 0.4), (1000, 747.1, 0.2), (10_000, 747.0, 0.01)],
)
def test_phase_with_a_prescaled_sync_and_a_rounded_period(prescale, true_period_ns, tolerance_ns):
    rng = np.random.default_rng(0)
    expected_ns = rng.uniform(0, 700, 500)
    hits = split(rng.integers(0, 49 * prescale, 500) * true_period_ns + expected_ns)
    sync = split(np.arange(50) * prescale * true_period_ns)
    found_ns = beam_phase(hits["timestamp_ns"], hits["fine_ns"], sync, PERIOD_NS)
    assert np.abs(wrapped(found_ns - expected_ns, PERIOD_NS)).max() < tolerance_ns


def test_a_distant_sync_that_cannot_be_checked_is_not_used():
    hits = split(np.array([-100.0, 100.0, 1e6, 1e9]))
    found_ns = beam_phase(
        hits["timestamp_ns"], hits["fine_ns"], split(np.array([0, 4000.4 * PERIOD_NS])), PERIOD_NS
    )
    np.testing.assert_array_equal(found_ns, [647, 100, np.nan, np.nan])


def monitor_run(offset_ns, flash_fraction=0.8, sigma_ns=1.0, count=4000, seconds=None):
    """Features of a 100 s run with a sync hit for each monitor hit, and the times of those."""
    rng = np.random.default_rng(1)
    seconds = np.sort(rng.uniform(0, 100, count)) if seconds is None else seconds
    bunch_ns = np.round(seconds * 1e9 / PERIOD_NS) * PERIOD_NS
    flash_ns = offset_ns(seconds) + rng.normal(0, sigma_ns, len(seconds))
    after_ns = np.where(
        rng.random(len(seconds)) < flash_fraction, flash_ns, rng.uniform(0, PERIOD_NS, len(seconds))
    )
    table = split(np.stack([bunch_ns, bunch_ns + after_ns], axis=1).ravel())
    return table | {"board": np.zeros(2 * len(seconds)), "channel": np.tile([1, 2], len(seconds))}, seconds


def errors_ns(table, seconds, offset_ns):
    drift = measure_drift(blocks_of(table, 1000), CHANNELS, PERIOD_NS)
    assert (np.diff(drift.timestamp_ns) >= 0).all()
    found_ns = drift.at(START_NS + (seconds * 1e9).astype(np.int64))
    return np.abs(wrapped(found_ns - offset_ns(seconds), PERIOD_NS))


def across_the_wrap(seconds):
    return 12 * np.sin(seconds / 15)


@pytest.mark.parametrize(
    ("flash_fraction", "sigma_ns", "count"), [(0.8, 1.0, 4000), (0.08, 1.0, 30_000), (0.5, 4.0, 8000)]
)
def test_drift_is_followed_across_the_wrap(flash_fraction, sigma_ns, count):
    errors = errors_ns(*monitor_run(across_the_wrap, flash_fraction, sigma_ns, count), across_the_wrap)
    assert np.sqrt(np.mean(errors**2)) < 0.4 * sigma_ns
    assert errors.max() < 1.5 * sigma_ns


def test_jumps_stay_sharp():
    def jumping(seconds):
        return 100 + 60 * (seconds > 30) - 300 * (seconds > 70)

    assert np.count_nonzero(errors_ns(*monitor_run(jumping), jumping) > 1.5) <= 4


def test_a_stretch_without_monitor_hits_is_bridged_and_reported():
    def ramp(seconds):
        return 0.5 * seconds

    seconds = np.append(np.linspace(0, 30, 1507), np.linspace(70, 100, 1500))
    table, _ = monitor_run(ramp, seconds=seconds)
    with pytest.warns(DataWarning, match="no gamma flash, for 40"):
        assert errors_ns(table, np.linspace(0, 100, 500), ramp).max() < 1.5


def test_a_monitor_without_fine_times_is_averaged_over_the_ticks():
    table, seconds = monitor_run(across_the_wrap)
    table["fine_ns"][:] = 0
    assert np.sqrt(np.mean(errors_ns(table, seconds, across_the_wrap) ** 2)) < 1.5


def test_thinning_does_not_depend_on_blocks_or_order(monkeypatch):
    monkeypatch.setattr(phase, "_SLICES", 40)
    table, _ = monitor_run(across_the_wrap)
    whole = measure_drift(blocks_of(table, 10**6), CHANNELS, PERIOD_NS)
    by_module = take(table, np.argsort(table["channel"], kind="stable"))
    np.testing.assert_equal(
        measure_drift(blocks_of(by_module, 37), CHANNELS, PERIOD_NS).to_table(), whole.to_table()
    )
    assert 40 < len(whole) < 41 * 32 / 16


@pytest.mark.parametrize("count", [0, 1, 3000])
def test_no_flash_is_reported_and_corrects_nothing(count):
    table, _ = monitor_run(across_the_wrap, flash_fraction=0, count=count)
    with pytest.warns(DataWarning, match="phase_monitor.* no gamma flash"):
        drift = measure_drift(blocks_of(table, 1000), CHANNELS, PERIOD_NS)
    assert list(drift.at(np.array([START_NS]))) == [0]
