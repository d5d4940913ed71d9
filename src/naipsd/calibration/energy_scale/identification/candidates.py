"""The starting scales that a spectrum's bumps suggest."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.energy_scale.identification.bumps import Bump
from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.pattern import (
    USUAL_POWER,
    USUAL_WIDTH,
    WIDTH_AT_KEV,
    Pattern,
    fitted_lines,
)
from naipsd.calibration.energy_scale.identification.pattern_fit import PatternFit, Start, offset_sigma
from naipsd.calibration.energy_scale.identification.templates import IODINE_K_ALPHA_KEV
from naipsd.calibration.energy_scale.lines import main_kev, relative_light, source_lines

_ROOM_LINES_KEV = (74.4, 609.3, 1460.8, 2614.5)  # lead's X-rays, Bi-214, K-40 and Tl-208

# The rest are choices. They decide which starts are tried, and so trade time against missing the right one.
_MAX_BUMPS = 6
_STRONG_LINE_FRACTION = 0.05  # of a source's strongest
_DISTINCT_LINE_FRACTION = 0.15  # lines that are closer make one peak
_ESCAPE_BELOW_KEV = 100.0
_ROOM_LINE_WEIGHT = 0.5
_TRIAL_OFFSET_PULLS = np.linspace(-3, 3, 25)
_MAX_OFFSET_FRACTION = 0.6  # of the bump's position
_MAX_SCORE_DEFICIT = 4  # of an offset, against the best one
_BONUS = 2  # to the score, for a main line and again for the clearest bump
# Ranges of a bump's width over the usual one: where it may be that line, and where a fit may start.
_POSSIBLE_WIDTH_RATIOS = (0.2, 4)
_STARTING_WIDTH_RATIOS = (0.65, 1.8)
# Starts whose gains are this close count as one gain, which gets so many offsets at most.
_SAME_GAIN = 0.06
_MAX_OFFSETS = 3
# Each round makes so many steps, for the fits within this factor of the best cost plus the margin.
_ROUNDS = ((2, 4), (8, 1.7))
_COST_MARGIN = 20


def _strong_lines_kev(sources: tuple[str, ...]) -> list[float]:
    """The fitted lines, and the other strong ones that make separate peaks."""
    found_kev = [line.energy_kev for line in fitted_lines(sources)]
    for source in sources:
        lines = source_lines(source, soft=True)
        is_strong = lines.per_100_decays > _STRONG_LINE_FRACTION * lines.per_100_decays.max()
        candidates_kev = list(lines.energies_kev[is_strong])
        if main_kev(source) < _ESCAPE_BELOW_KEV:
            candidates_kev.insert(0, main_kev(source) - IODINE_K_ALPHA_KEV)
        for energy_kev in candidates_kev:
            if all(abs(energy_kev / other_kev - 1) > _DISTINCT_LINE_FRACTION for other_kev in found_kev):
                found_kev.append(energy_kev)
    return found_kev


def _match_scores(bumps: list[Bump], line_positions: np.ndarray, line_weights: np.ndarray) -> np.ndarray:
    """How well each trial scale puts the bumps on lines. `line_positions` is by (trial, line)."""
    positions = np.array([bump.position for bump in bumps])
    sigmas = np.array([bump.sigma for bump in bumps])
    significances = np.array([bump.significance for bump in bumps])
    tolerances = np.hypot(0.5 * sigmas, 0.025 * positions)
    pulls = (line_positions[:, None, :] - positions[:, None]) / tolerances[:, None]  # (trial, bump, line)
    best_match = (line_weights * np.exp(-(pulls**2) / 2)).max(axis=2)
    return best_match @ np.sqrt(significances)


def _good_maxima(scores: np.ndarray) -> np.ndarray:
    """The indices of the local maxima that are nearly as high as the highest."""
    padded = np.concatenate([[-np.inf], scores, [-np.inf]])
    is_maximum = (scores > padded[:-2]) & (scores >= padded[2:])
    return np.flatnonzero(is_maximum & (scores > scores.max() - _MAX_SCORE_DEFICIT))


def _ranked_starts(outline: Outline, sources: tuple[str, ...], room: bool) -> list[Start]:
    """Each strong bump as each strong line, at each offset that puts many other bumps on lines too."""
    source_kev = _strong_lines_kev(sources)
    mains_kev = [main_kev(source) for source in sources]
    lines_kev = np.array([*source_kev, *_ROOM_LINES_KEV])
    line_weights = np.where(np.arange(len(lines_kev)) < len(source_kev), 1, _ROOM_LINE_WEIGHT)
    light_kev = lines_kev * relative_light(lines_kev)
    lines_to_try = len(lines_kev) if room else len(source_kev)

    scored = []
    for rank, bump in enumerate(outline.bumps[:_MAX_BUMPS]):
        for line in range(lines_to_try):
            offsets = _TRIAL_OFFSET_PULLS * offset_sigma(outline, bump.position / light_kev[line])
            offsets = np.minimum(offsets, _MAX_OFFSET_FRACTION * bump.position)
            gains = (bump.position - offsets) / light_kev[line]
            line_positions = offsets[:, None] + gains[:, None] * light_kev
            scores = _match_scores(outline.bumps, line_positions, line_weights) - _TRIAL_OFFSET_PULLS**2 / 3

            usual_width = USUAL_WIDTH * (lines_kev[line] / WIDTH_AT_KEV) ** -USUAL_POWER
            is_main = lines_kev[line] in mains_kev
            is_clearest = rank == 0
            for trial in _good_maxima(scores):
                width_ratio = float(bump.sigma / (bump.position - offsets[trial]) / usual_width)
                if not _POSSIBLE_WIDTH_RATIOS[0] < width_ratio < _POSSIBLE_WIDTH_RATIOS[1]:
                    continue
                width = USUAL_WIDTH * float(np.clip(width_ratio, *_STARTING_WIDTH_RATIOS))
                start = Start(
                    sources, gains[trial], float(offsets[trial]), width, is_obvious=is_main and is_clearest
                )
                score = scores[trial] - np.log(width_ratio) ** 2 + _BONUS * is_main + _BONUS * is_clearest
                scored.append((score, start))
    scored.sort(key=lambda entry: -entry[0])
    return [start for _, start in scored]


def starts_for(outline: Outline, sources: tuple[str, ...], room: bool = True) -> list[Start]:
    """Distinct starts, the most promising first. With `room`, a bump may also be one of the room's lines."""
    same_offset = 1.5 * min(bump.sigma for bump in outline.bumps)
    distinct: list[Start] = []
    for start in _ranked_starts(outline, sources, room):
        same_gain = [
            kept for kept in distinct if abs(start.unit_per_kev / kept.unit_per_kev - 1) < _SAME_GAIN
        ]
        has_new_offset = all(abs(start.offset - kept.offset) > same_offset for kept in same_gain)
        if len(same_gain) < _MAX_OFFSETS and has_new_offset:
            distinct.append(replace(start, is_obvious=start.is_obvious and room))
    return distinct


def fit_patterns(outline: Outline, starts: list[Start]) -> list[Pattern]:
    """A pattern for each start. Only the starts that stay in the running are followed to the end."""
    fits = [PatternFit(outline, start) for start in starts]
    for steps, factor in _ROUNDS:
        best_cost = min((fit.best.fit_cost for fit in fits), default=0)
        for fit, start in zip(fits, starts, strict=True):
            if start.is_obvious or fit.best.fit_cost < factor * (best_cost + _COST_MARGIN):
                fit.improve(steps)
    return [fit.best for fit in fits]
