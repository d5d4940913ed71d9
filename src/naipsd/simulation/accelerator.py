"""The pulsed beam of a simulated run, with the hits of its sync signal and its phase monitor."""

import numpy as np

from naipsd.core.hits import Hits
from naipsd.settings.setup import Beam, Channels
from naipsd.settings.simulation import Pauses, Simulation
from naipsd.simulation.daq import Daq

# The numbers below are choices.
_CLOCK_AT_START_NS = (5e9, 4e10)
_DEAD_TIME_NS = 6000.0  # after a trace, so that events never overlap
_SYNC_JITTER_NS = 0.1
_MONITOR_JITTER_NS = 0.3
_MONITOR_BACKGROUND_FRACTION = 0.15  # of the monitor's hits come at random times
_DRIFT_CYCLES_PER_RUN = (0.6, 1.4)


class Accelerator:
    """The bunches of one run. The sync signal keeps time with the clock; the bunches drift against it.

    Only the bunches that come while the acquisition runs are numbered.
    """

    def __init__(
        self, settings: Simulation, beam: Beam, events: int, pauses: Pauses, rng: np.random.Generator
    ) -> None:
        self._pauses = pauses
        self._last_bunches_of_files: list[int] = []
        self._settings = settings
        self._period_ns = beam.period_ns
        self._rng = rng
        self._start_ns = rng.uniform(*_CLOCK_AT_START_NS)
        self._mean_gap_ns = 1e9 / settings.rate_hz
        duration_ns = events * self._mean_gap_ns
        self._drift_rad_per_ns = 2 * np.pi * rng.uniform(*_DRIFT_CYCLES_PER_RUN) / duration_ns
        self._drift_phase_rad = rng.uniform(0, 2 * np.pi)
        # The last bunch of the batch before the latest, and the last of the latest.
        self._previous_bunch = 0
        self._latest_bunch = 0

    def next_bunches(self, count: int) -> np.ndarray:
        """Return the numbers of the bunches that make the next events."""
        min_gap_ns = _DEAD_TIME_NS + self._settings.crystal.trace_ns
        gaps_ns = min_gap_ns + self._rng.exponential(self._mean_gap_ns, count)
        steps = np.ceil(gaps_ns / self._period_ns).astype(np.int64) + 1
        bunches = self._latest_bunch + np.cumsum(steps)
        self._previous_bunch = self._latest_bunch
        self._latest_bunch = int(bunches[-1])
        return bunches

    def end_file(self) -> None:
        """Pause after the latest bunch, as the acquisition does between two files."""
        self._last_bunches_of_files.append(self._latest_bunch)

    def _elapsed_ns(self, bunches: np.ndarray) -> np.ndarray:
        """Return the time from the start of the run until each bunch is due, with the pauses."""
        pauses = self._pauses
        recorded_s = bunches * self._period_ns / 1e9
        cycles = recorded_s // (pauses.every_s - pauses.length_s)
        files = np.searchsorted(self._last_bunches_of_files, bunches)
        paused_s = cycles * pauses.length_s + files * pauses.between_files_s
        return (bunches + np.rint(paused_s * 1e9 / self._period_ns)) * self._period_ns

    def at_target_ns(self, bunches: np.ndarray) -> np.ndarray:
        """Return the clock's time when each bunch is at the target."""
        elapsed_ns = self._elapsed_ns(bunches)
        phase_rad = self._drift_phase_rad + self._drift_rad_per_ns * elapsed_ns
        return self._start_ns + elapsed_ns + self._settings.drift_ns * np.sin(phase_rad)

    def _monitor_times_ns(self, bunches: np.ndarray) -> np.ndarray:
        count = len(bunches)
        is_background = self._rng.random(count) < _MONITOR_BACKGROUND_FRACTION
        background_ns = self._rng.uniform(0, self._period_ns, count)
        flash_ns = self._rng.normal(0, np.hypot(self._settings.bunch_sigma_ns, _MONITOR_JITTER_NS), count)
        offset_ns = np.where(is_background, background_ns, flash_ns)
        return self.at_target_ns(bunches) + self._settings.monitor_delay_ns + offset_ns

    def timing_hits(self, bunches: np.ndarray, daq: Daq, channels: Channels) -> list[Hits]:
        """Return monitor hits during the latest batch, and a sync hit for each bunch that left any hit."""
        hits = []
        if channels.phase_monitor:
            drawn = self._rng.integers(self._previous_bunch, self._latest_bunch, len(bunches)) + 1
            monitor_bunches = np.unique(drawn)
            hits.append(daq.timing_hits(channels.phase_monitor, self._monitor_times_ns(monitor_bunches)))
            bunches = np.union1d(bunches, monitor_bunches)
        if channels.beam_sync:
            due_ns = self._start_ns + self._elapsed_ns(bunches) + self._settings.sync_delay_ns
            hits.append(daq.timing_hits(channels.beam_sync, self._rng.normal(due_ns, _SYNC_JITTER_NS)))
        return hits
