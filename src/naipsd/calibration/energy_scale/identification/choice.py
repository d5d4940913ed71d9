"""The choice among the scales that could explain a spectrum, or the reason for making none."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.energy_scale.identification.candidates import fitted, starts_for
from naipsd.calibration.energy_scale.identification.outline import outline_of
from naipsd.calibration.energy_scale.identification.pattern import (
    OFFSET,
    WIDTH,
    Pattern,
    SourceLine,
    main_kev,
)
from naipsd.calibration.energy_scale.identification.pattern_fit import Start
from naipsd.calibration.energy_scale.lines import relative_light
from naipsd.calibration.energy_scale.spectrum import Spectrum
from naipsd.core.errors import InputError
from naipsd.settings.calibration import SOURCES

_STARTS, _MORE_STARTS_PER_SOURCE = 12, 5
_SAME_PLACE = 0.05
# The best scale must lead any other by a cost, and by a share of its misfit beyond the usual; by more if its
# peaks are faint; and by more again if all it has is one lesser line, or one line in a short range.
_LEAST_LEAD, _LEAD_SHARE, _FAINT_LEAD, _LONE_LINE_LEAD = 11.0, 0.15, 30.0, 10.0
_SHORT_RANGE = 4.0  # its end over its start
_GOOD_FIT, _WORST_FIT = 0.8, 2.2  # costs per bin
_WORST_ODDITY = 70.0
# Another source than the label names must be better by this cost, and by a share: the larger one against a
# scale that has the named source out of sight.
_WRONG_LABEL, _WRONG_LABEL_SHARES = 16.0, (0.4, 0.15)
# The errors of a rough gain and of a rough peak; how many of them a scale may be off, and one that another
# spectrum is to confirm.
_ROUGH_GAIN_ERROR, _ROUGH_PEAK_ERROR, _ROUGH_REACH, _CONFIRMING_REACH = 0.1, 0.04, 3.0, 1.5
_SETTLE = (
    "give --rough-kev-per-unit or --rough-peak KEV=POSITION (in a configuration, "
    "calibration.rough_kev_per_unit or calibration.rough_peak)"
)


def _gain_through_origin(pattern: Pattern, kev: float | None = None) -> float:
    """As a user would reckon it from this line, or from the highest."""
    kev = kev or max((kev for _, kev in pattern.seen), default=None)
    return kev * float(relative_light(kev)) / pattern.position(kev) if kev else pattern.kev_per_unit


@dataclass(frozen=True)
class RoughScale:
    """What is known of the scale beforehand."""

    kev_per_unit: float  # on the scale where 662 keV is proportional
    peak_kev: float | None = None  # the line that it was read from

    def pull(self, pattern: Pattern) -> float:
        kev = next(
            (kev for _, kev in pattern.seen if abs((self.peak_kev or 0) / kev - 1) < _SAME_PLACE), None
        )
        apart = abs(float(np.log(_gain_through_origin(pattern, kev) / self.kev_per_unit)))
        return apart / (_ROUGH_PEAK_ERROR if kev else _ROUGH_GAIN_ERROR)


def _shared(one: Pattern, others: list[Pattern]) -> list[SourceLine]:
    """The lines that the one sees, and all the others put in the same place."""

    def is_shared(kev: float) -> bool:
        at = one.position(kev)
        reach = max(1.2 * one.sigma(kev), _SAME_PLACE * at)
        return all(abs(other.position(kev) - at) < reach for other in others)

    return [line for line in one.seen if is_shared(line[1])]


@dataclass(frozen=True)
class Naming:
    """The scales that explain a spectrum about equally, the best first."""

    contenders: list[Pattern]
    doubt: str | None = None
    objection: str | None = None  # stands unless another spectrum confirms the scale
    mislabelled: bool = False

    @property
    def lines(self) -> list[SourceLine]:
        """Those on whose place they all agree."""
        return _shared(self.contenders[0], self.contenders[1:]) if self.contenders else []

    @property
    def is_ambiguous(self) -> bool:
        return not self.lines and any(pattern.seen for pattern in self.contenders)

    @property
    def problem(self) -> str | None:
        if self.is_ambiguous:
            distinct: list[Pattern] = []
            for pattern in self.contenders:
                if not any(_shared(pattern, [one]) or not (pattern.seen or one.seen) for one in distinct):
                    distinct.append(pattern)
            listed = "; ".join(map(str, distinct[:4]))
            return f"several scales explain it about equally: {listed}. To choose, {_SETTLE}"
        if self.contenders and not self.lines:
            return f"it is best explained by {self.contenders[0]}"
        return self.doubt


def _contenders(costs: list[tuple[float, Pattern]]) -> list[Pattern]:
    """The best, and those that it does not clearly lead."""
    if not costs:
        return []
    costs = sorted(costs, key=lambda entry: entry[0])
    least, best = costs[0]
    lead = _LEAST_LEAD + _LEAD_SHARE * max(best.misfit - len(best.curve) / 2, 0)
    if best.seen:
        (source, kev), *others = best.seen
        lead += _FAINT_LEAD / (1 + sum(map(best.prominence, best.seen)) ** 2)
        short = best.outline.edges[-1] < _SHORT_RANGE * best.outline.edges[0]
        lead += _LONE_LINE_LEAD * (not others and (short or kev != main_kev(source)))
    return [pattern for cost, pattern in costs if cost < least + lead]


def _cost_with_a_forgotten_source(best: Pattern, unnamed: list[str]) -> float:
    """A source that the label leaves out does no harm if its lines are on the same scale."""
    scale = 1 / best.kev_per_unit, best.values[OFFSET], float(np.exp(best.values[WIDTH]))
    mixed = fitted(best.outline, [Start((*best.sources, source), *scale) for source in unnamed])
    kept = [one for one in mixed if best.seen[0] in _shared(one, [best]) and one.oddity < _WORST_ODDITY]
    return min((one.fit_cost + _WRONG_LABEL for one in kept), default=np.inf)


def _tested(contenders: list[Pattern]) -> Naming:
    """With any objection to the best scale: that it fits badly, or that another source fits much better."""
    best = contenders[0]
    outline, label = best.outline, "+".join(best.sources)
    bins, cost = len(outline.counts), best.fit_cost
    if best.cost < (_GOOD_FIT * bins if len(best.seen) > 1 else _WRONG_LABEL + _LEAST_LEAD):
        return Naming(contenders)
    unnamed = [source for source in SOURCES if source not in best.sources]
    starts = [start for source in unnamed for start in starts_for(outline, (source,), room=False)[:2]]
    other = min(fitted(outline, starts), key=lambda pattern: pattern.cost, default=None)
    rival = np.inf
    if other and other.seen and not _shared(best, [other]):
        rival = (other.cost + _WRONG_LABEL) / (1 - _WRONG_LABEL_SHARES[bool(best.seen)])
    if best.seen and cost > min(rival, _WORST_FIT * bins):
        cost = min(cost, _cost_with_a_forgotten_source(best, unnamed))
    if cost > rival:
        cause = f"its pattern of lines contradicts the label {label}, and is better explained by {other}"
        return Naming(contenders, None, f"{cause}. Correct the label; or, if it is right, {_SETTLE}", True)
    if best.seen and (cost > _WORST_FIT * bins or (cost == best.fit_cost and best.oddity > _WORST_ODDITY)):
        cause = f"no scale explains it as {label}; the nearest is {best}"
        return Naming(contenders, None, f"{cause}. If that is right, {_SETTLE}")
    return Naming(contenders)


def _name(spectrum: Spectrum, rough: RoughScale | None) -> Naming:
    outline, sources = outline_of(spectrum), tuple(spectrum.sources)
    if outline is None or not outline.bumps or not (starts := starts_for(outline, sources)):
        return Naming([])
    patterns = fitted(outline, starts[: _STARTS + _MORE_STARTS_PER_SOURCE * len(sources)])
    if rough is None:
        return _tested(_contenders([(pattern.cost, pattern) for pattern in patterns]))
    near = [start for start in starts if abs(np.log(start.unit_per_kev * rough.kev_per_unit)) < 0.3]
    patterns += fitted(outline, near)
    free = _contenders([(pattern.cost, pattern) for pattern in patterns])
    pulls = [(rough.pull(pattern), pattern) for pattern in patterns]
    allowed = _contenders([(one.cost + pull**2, one) for pull, one in pulls if pull < _ROUGH_REACH])
    if not any(pattern.seen for pattern in allowed):
        cause = f"the rough scale puts no peak on a line of {spectrum.source}"
        return Naming([], f"{cause}; the spectrum suggests {free[0]}")
    if allowed[0].seen and not any(_shared(allowed[0], [pattern]) for pattern in free):
        return Naming(allowed, f"its lines were named by the rough scale, but {free[0]} explains it better")
    return Naming(allowed)


def _confirmed(naming: Naming, others: list[Naming]) -> Naming:
    """With only the scales that other sources' spectra agree with, if there are any."""
    sources = naming.contenders[0].sources if naming.contenders else ()
    bests = [one.contenders[0] for one in others if one.lines]
    witnesses = [RoughScale(_gain_through_origin(best)) for best in bests if best.sources != sources]
    agreed = [
        pattern
        for pattern in naming.contenders
        if any(witness.pull(pattern) < _CONFIRMING_REACH for witness in witnesses)
    ]
    if agreed:
        return Naming([pattern for pattern in agreed if pattern.seen] or agreed, naming.doubt)
    return Naming([], naming.objection, mislabelled=naming.mislabelled) if naming.objection else naming


def name_lines(spectra: list[Spectrum], rough: RoughScale | None = None) -> list[Naming]:
    """Of spectra that share one gain, so that a clear one settles those that are not."""
    alone = [_name(spectrum, rough) for spectrum in spectra]
    namings = [_confirmed(naming, alone) for naming in alone]
    pairs = zip(spectra, namings, strict=True)
    if wrong := [f"{spectrum.origin}: {naming.doubt}" for spectrum, naming in pairs if naming.mislabelled]:
        raise InputError("; ".join(wrong))
    return namings
