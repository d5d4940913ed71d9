"""What the figures need of a crystal and tagger pair's events, gathered in one pass and in bounded memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from naipsd.core.labels import ELECTRON, NUCLEAR
from naipsd.core.table import Table, join, take
from naipsd.selection.timing import Window
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Tagger

_HISTOGRAM_COLUMNS = ["energy_kev", "asymmetry", "label_at_any_energy"]
_CUT_PLANE_COLUMNS = ["tagger_charge", "tagger_ratio", "tagger_time_ns", "crystal_time_ns"]
_EARLIER_CUT_COLUMNS = [  # the cuts that come before those on the tagger's charge and times
    "pass_one_tagger",
    "pass_beam_sync",
    "pass_unsaturated",
    "pass_no_pileup",
    "pass_asymmetry",
]
_MAX_PLANE_EVENTS = 500_000  # a choice that bounds the memory; the histograms count every event
_MIN_SPECTRUM_END_KEV = 100.0  # takes in iodine-127's line at 57.6 keV
_SPECTRUM_BINS = 50
_ASYMMETRY_BINS = (100, 50)  # in energy, and in asymmetry from 0 to 1


class PairEvents:
    """The histograms of one pair, which `count` fills.

    `summary` is the record of its cuts, and `kept_kev` the energy cut. The runs of kind nr and er make a
    pair without a tagger.
    """

    def __init__(self, summary: dict[str, Any], tagger: Tagger | None, kept_kev: Window) -> None:
        self.name = "nr and er runs"
        self.cuts: PairCuts | None = None
        self.columns = _HISTOGRAM_COLUMNS  # those that `count` reads
        self._has_tagger = tagger is not None
        if tagger:
            self.name = f"{summary['pair']} at {tagger.angle_deg:g}°"
            self.cuts = PairCuts(**summary["cuts"]) if summary["cuts"] else None
            self.columns = _HISTOGRAM_COLUMNS + _CUT_PLANE_COLUMNS + _EARLIER_CUT_COLUMNS
        self.failed = bool(summary["details"].get("problem"))

        events_before_cuts = summary["flow"][0]["events"]
        self.stride = 1 + events_before_cuts // _MAX_PLANE_EVENTS

        _, highest_kept_kev = kept_kev
        end_kev = max(_MIN_SPECTRUM_END_KEV, 1.25 * highest_kept_kev)
        self.edges_kev = np.linspace(0, end_kev, _SPECTRUM_BINS + 1)
        self.spectra = np.zeros((2, _SPECTRUM_BINS))  # by class, after all cuts but that on energy
        self.asymmetry = np.zeros(_ASYMMETRY_BINS)

    def _fill_histograms(self, chunk: Table) -> None:
        energy_kev = chunk["energy_kev"]
        for label in (ELECTRON, NUCLEAR):
            counts, _ = np.histogram(energy_kev[chunk["label_at_any_energy"] == label], self.edges_kev)
            self.spectra[label] += counts
        ranges = [(0, self.edges_kev[-1]), (0, 1)]
        counts, _, _ = np.histogram2d(energy_kev, chunk["asymmetry"], _ASYMMETRY_BINS, ranges)
        self.asymmetry += counts

    def _cut_plane_sample(self, chunk: Table) -> Table:
        passed = np.all([chunk[name] for name in _EARLIER_CUT_COLUMNS], axis=0)
        rows = np.flatnonzero(passed)[:: self.stride]
        return take({name: chunk[name] for name in _CUT_PLANE_COLUMNS}, rows)

    def count(self, chunks: Iterable[Table]) -> Table:
        """Fill the histograms from chunks of events that have `columns`.

        Returns every `stride`-th of the events that pass the cuts before the tagger's. Without a tagger
        that table is empty.
        """
        samples = []
        for chunk in chunks:
            self._fill_histograms(chunk)
            if self._has_tagger:
                samples.append(self._cut_plane_sample(chunk))
        return join(samples) if samples else {}
