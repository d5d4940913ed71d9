"""How much noise passes the filter, judged by the events just beside its cut.

See docs/search-method.md, "Noise that passes the filter".
"""

from typing import NamedTuple

import numpy as np

from naipsd.search.mixture import ScoreTemplate
from naipsd.search.noise_filter import NOISE_CUT

# Regions of rising `noise_score`. The filter keeps the core and the edge, which each hold half of the tagged
# events that it keeps. It rejects the sideband and the far region.
REGIONS = 4
CORE, EDGE, SIDEBAND, FAR = range(REGIONS)
KEPT = [CORE, EDGE]
SIDEBAND_END = 1.4 * NOISE_CUT  # a choice

# Choices: an excess counts from so many errors on.
_SIDEBAND_SIGMA = 2.0
_EDGE_SIGMA = 3.0


class NoiseBound(NamedTuple):
    """The most noise that the kept events may hold."""

    template: ScoreTemplate | None  # in events; None if there is no sign of noise
    separated: bool  # whether most of all the noise is well outside the cut

    @property
    def events(self) -> float:
        return float(self.template.cells.sum()) if self.template else 0.0


class _Excess(NamedTuple):
    by_cell: np.ndarray
    total: float
    error: float  # of the total


def _excess(counts: np.ndarray, tagged: np.ndarray, regions: list[int], reference: list[int]) -> _Excess:
    """What `regions` hold beyond the tagged events, once those are scaled to `reference` (equation 21)."""
    reference_counts = counts[reference].sum()
    reference_tagged = max(tagged[reference].sum(), 1)
    scale = reference_counts / reference_tagged
    by_cell = (counts[regions] - scale * tagged[regions]).sum(axis=0)

    # One event is added to each count, so that an empty region has an error too.
    expected = scale * (tagged[regions].sum() + 1)
    relative_scale_variance = 1 / max(reference_counts, 1) + 1 / reference_tagged
    variance = (expected + 1) * (1 + scale) + expected**2 * relative_scale_variance
    return _Excess(by_cell, float(by_cell.sum()), float(np.sqrt(variance)))


def _bound_with_noise_inside(counts: np.ndarray, tagged: np.ndarray, in_edge: float) -> NoiseBound:
    """For kept events that crowd towards the cut. As much noise again may be in the core, unseen."""
    in_sideband = _excess(counts, tagged, [SIDEBAND], reference=[CORE]).total
    events = min(max(in_sideband, 2 * in_edge), counts[KEPT].sum())
    shape = np.maximum(_excess(counts, tagged, [EDGE, SIDEBAND], reference=[CORE]).by_cell, 0)
    template = ScoreTemplate(
        cells=shape * events / max(shape.sum(), 1),
        variance=counts[[EDGE, SIDEBAND]].sum(axis=0).astype(float),
    )
    return NoiseBound(template, separated=in_sideband > in_edge)


def noise_bound(counts: np.ndarray, tagged: np.ndarray) -> NoiseBound:
    """The sideband estimate of the noise. Both histograms are (regions, cells of score)."""
    edge = _excess(counts, tagged, [EDGE], reference=[CORE])
    if edge.total > _EDGE_SIGMA * edge.error:
        return _bound_with_noise_inside(counts, tagged, edge.total)

    sideband = _excess(counts, tagged, [SIDEBAND], reference=KEPT)
    if sideband.total <= _SIDEBAND_SIGMA * sideband.error:
        return NoiseBound(None, separated=True)
    shape = np.maximum(sideband.by_cell, 0)
    template = ScoreTemplate(shape * sideband.total / shape.sum(), variance=counts[SIDEBAND].astype(float))

    # The noise is not separated if the sideband clearly holds over twice as much as all that lies beyond.
    surely_in_sideband = sideband.total - 2 * _SIDEBAND_SIGMA * sideband.error
    beyond = max(_excess(counts, tagged, [FAR], reference=KEPT).total, 0)
    return NoiseBound(template, separated=surely_in_sideband < 2 * beyond)
