"""How much noise passes the filter, judged by the events just beside its cut.

See docs/nuclear-fit.md, "Noise that passes the filter".
"""

from typing import NamedTuple

import numpy as np

from naipsd.search.noise_filter import NOISE_CUT
from naipsd.search.templates import ScoreTemplate

# Regions of rising `noise_score`. The filter keeps the core and the edge, which each hold half of the tagged
# events that it keeps. It rejects the sideband and the far region.
REGIONS = 4
CORE, EDGE, SIDEBAND, FAR = range(REGIONS)
KEPT = [CORE, EDGE]
SIDEBAND_END = 1.4 * NOISE_CUT  # a choice

# Choices: an excess of so many errors is a hint, or is evidence.
_HINT_SIGMA = 2.0
_EVIDENCE_SIGMA = 3.0
_MIN_PART = 0.15  # a choice: a half of the cells with less of the excess is mostly fluctuation

# Values of the column `status`.
OK = "ok"
NOISY = "noise is not separated"
PERHAPS_NOISY = "noise may not be separated"


class NoiseBound(NamedTuple):
    """The most noise that the kept events may hold."""

    events: float
    templates: list[ScoreTemplate]  # of its slow and its fast part, or of the whole
    status: str


class _Excess(NamedTuple):
    total: float
    error: float  # of the total

    @property
    def sigma(self) -> float:
        return self.total / self.error


def _excess(counts: np.ndarray, tagged: np.ndarray, regions: list[int], reference: list[int]) -> _Excess:
    """What `regions` hold beyond the tagged events, once those are scaled to `reference` (equation 13)."""
    reference_counts = counts[reference].sum()
    reference_tagged = max(tagged[reference].sum(), 1)
    scale = reference_counts / reference_tagged
    total = counts[regions].sum() - scale * tagged[regions].sum()

    # One event is added to each count, so that an empty region has an error too.
    expected = scale * (tagged[regions].sum() + 1)
    relative_scale_variance = 1 / max(reference_counts, 1) + 1 / reference_tagged
    variance = (expected + 1) * (1 + scale) + expected**2 * relative_scale_variance
    return _Excess(float(total), float(np.sqrt(variance)))


def _templates(
    counts: np.ndarray, tagged: np.ndarray, regions: list[int], reference: list[int]
) -> list[ScoreTemplate]:
    """The shape of an excess in each half of the cells of score, or in all.

    Slow and fast noise pass the filter in other proportions than they fill the sideband. One template for
    both would hide that either can move the fit.
    """
    # Each cell has its own scale, because the search has another mixture of the classes than the tagged runs.
    scale = counts[reference].sum(axis=0) / np.maximum(tagged[reference].sum(axis=0), 1)
    found = counts[regions].sum(axis=0)
    scintillation = scale * tagged[regions].sum(axis=0)
    shape = np.maximum(found - scintillation, 0)
    # With a relative error above one, a cell that the template leaves empty could take up any count.
    variance = np.minimum(found + scale * scintillation, shape**2)

    is_lower = np.arange(len(shape)) < len(shape) // 2
    parts = [is_lower, ~is_lower]
    if min(shape[part].sum() for part in parts) <= _MIN_PART * shape.sum():
        parts = [is_lower | ~is_lower]
    templates = []
    for part in parts:
        total = max(shape[part].sum(), 1)
        templates.append(ScoreTemplate(shape * part / total, variance * part / total**2))
    return templates


def _bound_with_noise_inside(counts: np.ndarray, tagged: np.ndarray, edge: _Excess) -> NoiseBound:
    """For kept events that crowd towards the cut. As much noise again may be in the core, unseen."""
    sideband = _excess(counts, tagged, [SIDEBAND], reference=[CORE])
    in_sideband = sideband.total
    events = min(max(in_sideband, 2 * edge.total), counts[KEPT].sum())
    # The edge's events are fitted too, so a template that is made of them fits better than it should.
    regions = [SIDEBAND] if sideband.sigma > _HINT_SIGMA else [EDGE, SIDEBAND]
    templates = _templates(counts, tagged, regions, reference=[CORE])
    if in_sideband > edge.total:
        status = OK
    elif edge.sigma > _EVIDENCE_SIGMA:
        status = NOISY
    else:
        status = PERHAPS_NOISY
    return NoiseBound(float(events), templates, status)


def noise_bound(counts: np.ndarray, tagged: np.ndarray) -> NoiseBound:
    """The sideband estimate of the noise. Both histograms are (regions, cells of score)."""
    edge = _excess(counts, tagged, [EDGE], reference=[CORE])
    sideband = _excess(counts, tagged, [SIDEBAND], reference=KEPT)
    if edge.sigma > _EVIDENCE_SIGMA or min(edge.sigma, sideband.sigma) > _HINT_SIGMA:
        return _bound_with_noise_inside(counts, tagged, edge)
    if sideband.sigma <= _HINT_SIGMA:
        return NoiseBound(0.0, [], OK)

    # The noise is not separated if the sideband clearly holds over twice as much as all that lies beyond.
    surely_in_sideband = sideband.total - 2 * _HINT_SIGMA * sideband.error
    beyond = max(_excess(counts, tagged, [FAR], reference=KEPT).total, 0)
    status = OK if surely_in_sideband < 2 * beyond else NOISY
    return NoiseBound(sideband.total, _templates(counts, tagged, [SIDEBAND], reference=KEPT), status)
