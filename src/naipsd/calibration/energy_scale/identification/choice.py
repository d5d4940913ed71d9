"""The choice among the scales that could explain a spectrum, or the reason for making none."""

from dataclasses import dataclass

import numpy as np

from naipsd.calibration.energy_scale.identification.candidates import fit_patterns, starts_for
from naipsd.calibration.energy_scale.identification.outline import outline_of
from naipsd.calibration.energy_scale.identification.pattern import OFFSET, WIDTH, Pattern, SourceLine
from naipsd.calibration.energy_scale.identification.pattern_fit import Start
from naipsd.calibration.energy_scale.lines import relative_light
from naipsd.calibration.energy_scale.spectrum import Spectrum
from naipsd.core.errors import InputError
from naipsd.settings.calibration import SOURCES

# All constants here are choices, made with simulated spectra in view. They trade refusals for wrong scales.
_STARTS = 12
_MORE_STARTS_PER_SOURCE = 5
# Two patterns agree on a line if they put it within the larger of these.
_SAME_PLACE_SIGMA = 1.2
_SAME_PLACE_FRACTION = 0.05

# The terms of the lead in cost that the best scale needs: docs/calibration.md, equation 15.
_MIN_LEAD = 11.0
_LEAD_PER_MISFIT = 0.15
_FAINT_LEAD = 30.0
_LONE_LINE_LEAD = 10.0
_SHORT_RANGE = 4.0  # its end over its start

_GOOD_COST_PER_BIN = 0.8
_MAX_COST_PER_BIN = 2.2
_MAX_PENALTY = 70.0
# Another source than the label names must be better by this cost, and by a fraction of the cost. The second
# fraction holds against a scale that has the labelled source out of sight.
_WRONG_LABEL_LEAD = 16.0
_WRONG_LABEL_FRACTION = 0.15
_WRONG_LABEL_FRACTION_IF_HIDDEN = 0.4

# The relative errors of a rough scale, and how many of them a pattern may be off.
_ROUGH_GAIN_ERROR = 0.1
_ROUGH_PEAK_ERROR = 0.04
_MAX_ROUGH_PULL = 3.0
_MAX_CONFIRMING_PULL = 1.5  # against the scale of another source's spectrum
_ROUGH_START_RANGE = 0.3  # every start whose gain is this near, as a logarithm, is fitted

_HOW_TO_SETTLE = (
    "give --rough-kev-per-unit or --rough-peak KEV=POSITION (in a configuration, "
    "calibration.rough_kev_per_unit or calibration.rough_peak)"
)


def _scale_through_origin(pattern: Pattern, energy_kev: float | None = None) -> float:
    """The keV per unit that a user would reckon from this line, or else from the highest visible one."""
    if energy_kev is None:
        if not pattern.visible_lines:
            return pattern.kev_per_unit
        energy_kev = max(line.energy_kev for line in pattern.visible_lines)
    return energy_kev * float(relative_light(energy_kev)) / pattern.position(energy_kev)


@dataclass(frozen=True)
class RoughScale:
    """What is known of the scale beforehand."""

    kev_per_unit: float  # on the scale where 662 keV is proportional
    peak_kev: float | None = None  # the line that it was read from

    def _line_kev(self, pattern: Pattern) -> float | None:
        """The pattern's visible line that this scale was read from, if it has one."""
        for line in pattern.visible_lines:
            if self.peak_kev and abs(self.peak_kev / line.energy_kev - 1) < _SAME_PLACE_FRACTION:
                return line.energy_kev
        return None

    def pull(self, pattern: Pattern) -> float:
        line_kev = self._line_kev(pattern)
        log_ratio = float(np.log(_scale_through_origin(pattern, line_kev) / self.kev_per_unit))
        return abs(log_ratio) / (_ROUGH_PEAK_ERROR if line_kev else _ROUGH_GAIN_ERROR)


def _agreed_lines(pattern: Pattern, others: list[Pattern]) -> list[SourceLine]:
    """The visible lines of `pattern` that all the others put in the same place."""
    agreed = []
    for line in pattern.visible_lines:
        position = pattern.position(line.energy_kev)
        tolerance = max(_SAME_PLACE_SIGMA * pattern.sigma(line.energy_kev), _SAME_PLACE_FRACTION * position)
        if all(abs(other.position(line.energy_kev) - position) < tolerance for other in others):
            agreed.append(line)
    return agreed


def _tell_the_same(pattern: Pattern, other: Pattern) -> bool:
    both_see_nothing = not pattern.visible_lines and not other.visible_lines
    return both_see_nothing or bool(_agreed_lines(pattern, [other]))


@dataclass(frozen=True)
class Identification:
    """The scales that explain a spectrum about equally, the best first."""

    contenders: list[Pattern]
    doubt: str | None = None
    objection: str | None = None  # stands unless another spectrum confirms the scale
    mislabelled: bool = False

    @property
    def lines(self) -> list[SourceLine]:
        """Those on whose place all contenders agree."""
        return _agreed_lines(self.contenders[0], self.contenders[1:]) if self.contenders else []

    @property
    def is_ambiguous(self) -> bool:
        return not self.lines and any(pattern.visible_lines for pattern in self.contenders)

    @property
    def problem(self) -> str | None:
        if self.is_ambiguous:
            distinct: list[Pattern] = []
            for pattern in self.contenders:
                if not any(_tell_the_same(pattern, listed) for listed in distinct):
                    distinct.append(pattern)
            scales = "; ".join(str(pattern) for pattern in distinct[:4])
            return f"several scales explain it about equally: {scales}. To choose, {_HOW_TO_SETTLE}"
        if self.contenders and not self.lines:
            return f"it is best explained by {self.contenders[0]}"
        return self.doubt


def _needed_lead(best: Pattern) -> float:
    """How much more another scale has to cost to be ruled out (docs/calibration.md, equation 15)."""
    usual_misfit = len(best.curve) / 2
    lead = _MIN_LEAD + _LEAD_PER_MISFIT * max(best.misfit - usual_misfit, 0)
    lines = best.visible_lines
    if lines:
        prominence = sum(best.prominence(line) for line in lines)
        lead += _FAINT_LEAD / (1 + prominence**2)
    has_short_range = best.outline.edges[-1] < _SHORT_RANGE * best.outline.edges[0]
    if len(lines) == 1 and (has_short_range or not lines[0].is_main):
        lead += _LONE_LINE_LEAD
    return lead


def _contenders(patterns: list[Pattern], rough: RoughScale | None = None) -> list[Pattern]:
    """The best pattern, and those that it does not clearly lead. A `rough` scale is a Gaussian prior."""
    costed = []
    for pattern in patterns:
        pull = rough.pull(pattern) if rough else 0.0
        if pull < _MAX_ROUGH_PULL:
            costed.append((pattern.cost + pull**2, pattern))
    if not costed:
        return []
    costed.sort(key=lambda entry: entry[0])
    best_cost, best = costed[0]
    limit = best_cost + _needed_lead(best)
    return [pattern for cost, pattern in costed if cost < limit]


def _cost_with_one_more_source(best: Pattern, unlabelled: list[str]) -> float:
    """A source that the label leaves out does no harm if its lines are on the same scale."""
    offset = best.parameters[OFFSET]
    width = float(np.exp(best.parameters[WIDTH]))
    starts = [Start((*best.sources, source), 1 / best.kev_per_unit, offset, width) for source in unlabelled]
    cost = np.inf
    for mixture in fit_patterns(best.outline, starts):
        keeps_the_scale = best.visible_lines[0] in _agreed_lines(mixture, [best])
        if keeps_the_scale and mixture.penalty < _MAX_PENALTY:
            cost = min(cost, mixture.fit_cost + _WRONG_LABEL_LEAD)
    return cost


def _best_of_other_sources(best: Pattern, unlabelled: list[str]) -> Pattern | None:
    starts = []
    for source in unlabelled:
        starts += starts_for(best.outline, (source,), room=False)[:2]
    return min(fit_patterns(best.outline, starts), key=lambda pattern: pattern.cost, default=None)


def _cost_that_contradicts_the_label(best: Pattern, rival: Pattern | None) -> float:
    if rival is None or not rival.visible_lines or _agreed_lines(best, [rival]):
        return np.inf
    fraction = _WRONG_LABEL_FRACTION if best.visible_lines else _WRONG_LABEL_FRACTION_IF_HIDDEN
    return (rival.cost + _WRONG_LABEL_LEAD) / (1 - fraction)


def _with_objections(contenders: list[Pattern]) -> Identification:
    """Objects to the best scale if it fits badly, or if another source fits much better."""
    best = contenders[0]
    bins = len(best.outline.counts)
    good_cost = _GOOD_COST_PER_BIN * bins if len(best.visible_lines) > 1 else _WRONG_LABEL_LEAD + _MIN_LEAD
    if best.cost < good_cost:
        return Identification(contenders)

    unlabelled = [source for source in SOURCES if source not in best.sources]
    rival = _best_of_other_sources(best, unlabelled)
    contradicting_cost = _cost_that_contradicts_the_label(best, rival)
    max_cost = _MAX_COST_PER_BIN * bins
    cost = best.fit_cost
    if best.visible_lines and cost > min(contradicting_cost, max_cost):
        cost = min(cost, _cost_with_one_more_source(best, unlabelled))

    label = "+".join(best.sources)
    if cost > contradicting_cost:
        objection = (
            f"its pattern of lines contradicts the label {label}, and is better explained by {rival}. "
            f"Correct the label; or, if it is right, {_HOW_TO_SETTLE}"
        )
        return Identification(contenders, objection=objection, mislabelled=True)
    another_source_helped = cost < best.fit_cost
    is_implausible = best.penalty > _MAX_PENALTY and not another_source_helped
    if best.visible_lines and (cost > max_cost or is_implausible):
        objection = (
            f"no scale explains it as {label}; the nearest is {best}. If that is right, {_HOW_TO_SETTLE}"
        )
        return Identification(contenders, objection=objection)
    return Identification(contenders)


def _by_rough_scale(source: str, patterns: list[Pattern], rough: RoughScale) -> Identification:
    unconstrained = _contenders(patterns)
    allowed = _contenders(patterns, rough)
    if not any(pattern.visible_lines for pattern in allowed):
        cause = f"the rough scale puts no peak on a line of {source}"
        return Identification([], doubt=f"{cause}; the spectrum suggests {unconstrained[0]}")
    best = allowed[0]
    if best.visible_lines and not any(_agreed_lines(best, [pattern]) for pattern in unconstrained):
        doubt = f"its lines were named by the rough scale, but {unconstrained[0]} explains it better"
        return Identification(allowed, doubt=doubt)
    return Identification(allowed)


def _identify_alone(spectrum: Spectrum, rough: RoughScale | None) -> Identification:
    outline = outline_of(spectrum)
    if outline is None or not outline.bumps:
        return Identification([])
    sources = tuple(spectrum.sources)
    starts = starts_for(outline, sources)
    if not starts:
        return Identification([])
    patterns = fit_patterns(outline, starts[: _STARTS + _MORE_STARTS_PER_SOURCE * len(sources)])
    if rough is None:
        return _with_objections(_contenders(patterns))
    near = [
        start for start in starts if abs(np.log(start.unit_per_kev * rough.kev_per_unit)) < _ROUGH_START_RANGE
    ]
    return _by_rough_scale(spectrum.source, patterns + fit_patterns(outline, near), rough)


def _confirmed(identification: Identification, of_all_spectra: list[Identification]) -> Identification:
    """Keeps only the scales that other sources' spectra agree with, if there are any."""
    if not identification.contenders:
        return identification
    sources = identification.contenders[0].sources
    other_scales = []
    for other in of_all_spectra:
        if other.lines and other.contenders[0].sources != sources:
            other_scales.append(RoughScale(_scale_through_origin(other.contenders[0])))

    confirmed = []
    for pattern in identification.contenders:
        if any(scale.pull(pattern) < _MAX_CONFIRMING_PULL for scale in other_scales):
            confirmed.append(pattern)
    if confirmed:
        with_lines = [pattern for pattern in confirmed if pattern.visible_lines]
        return Identification(with_lines or confirmed, doubt=identification.doubt)
    if identification.objection:
        return Identification([], doubt=identification.objection, mislabelled=identification.mislabelled)
    return identification


def identify_lines(spectra: list[Spectrum], rough: RoughScale | None = None) -> list[Identification]:
    """Of spectra that were taken at one gain, so that a clear one settles those that are not."""
    alone = [_identify_alone(spectrum, rough) for spectrum in spectra]
    identifications = [_confirmed(identification, alone) for identification in alone]
    wrong_labels = []
    for spectrum, identification in zip(spectra, identifications, strict=True):
        if identification.mislabelled:
            wrong_labels.append(f"{spectrum.origin}: {identification.doubt}")
    if wrong_labels:
        raise InputError("; ".join(wrong_labels))
    return identifications
