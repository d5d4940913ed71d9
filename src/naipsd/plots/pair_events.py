"""What the figures keep of a pair's events, gathered in one pass and in bounded memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from naipsd.core.table import Table, join, take
from naipsd.selection.timing import Window
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Tagger

_SPECTRA = ["energy_kev", "asymmetry", "label_at_any_energy"]
_PLANES = ["tagger_charge", "tagger_ratio", "tagger_time_ns", "crystal_time_ns"]
_EARLIER_CUTS = [
    f"pass_{cut}" for cut in ("one_tagger", "beam_sync", "unsaturated", "no_pileup", "asymmetry")
]
_MOST_EVENTS = 500_000  # in the planes; the histograms count every event
_TOP_KEV = 100.0  # takes in iodine's line at 57.6 keV
_SPECTRUM_BINS, _ASYMMETRY_CELLS = 50, (100, 50)


class PairEvents:
    """`summary` is the record of its cuts. The nr and er runs make a pair without a tagger."""

    def __init__(self, summary: dict[str, Any], tagger: Tagger | None, kept_kev: Window) -> None:
        self.name = f"{summary['pair']} at {tagger.angle_deg:g}°" if tagger else "nr and er runs"
        self.cuts = PairCuts(**summary["cuts"]) if tagger and summary["cuts"] else None
        self.failed = bool(summary["details"].get("problem"))
        self.stride = 1 + summary["flow"][0]["events"] // _MOST_EVENTS
        self.columns = _SPECTRA + (_PLANES + _EARLIER_CUTS if tagger else [])
        self.edges_kev = np.linspace(0, max(_TOP_KEV, 1.25 * kept_kev[1]), _SPECTRUM_BINS + 1)
        self.spectra = np.zeros((2, _SPECTRUM_BINS))  # by label, after all cuts but that on energy
        self.asymmetry = np.zeros(_ASYMMETRY_CELLS)  # by energy, and by asymmetry from 0 to 1

    def count(self, pieces: Iterable[Table]) -> Table:
        """Fills the histograms from pieces with `columns`.

        Gives every `stride`-th of the events that pass the cuts before the tagger's, if there is one.
        """
        sound, box = [], [(0, self.edges_kev[-1]), (0, 1)]
        for piece in pieces:
            energy_kev, asymmetry, labels = map(piece.pop, _SPECTRA)
            self.spectra += [np.histogram(energy_kev[labels == label], self.edges_kev)[0] for label in (0, 1)]
            self.asymmetry += np.histogram2d(energy_kev, asymmetry, _ASYMMETRY_CELLS, box)[0]
            if piece:
                rows = np.flatnonzero(np.all([piece.pop(cut) for cut in _EARLIER_CUTS], axis=0))
                sound.append(take(piece, rows[:: self.stride]))
        return join(sound) if sound else {}
