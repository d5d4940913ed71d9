"""The scales that a spectrum's bumps suggest."""

from dataclasses import replace

import numpy as np

from naipsd.calibration.energy_scale.identification.outline import Outline
from naipsd.calibration.energy_scale.identification.pattern import (
    USUAL_POWER,
    USUAL_WIDTH,
    WIDTH_AT_KEV,
    Pattern,
    main_kev,
)
from naipsd.calibration.energy_scale.identification.pattern_fit import PatternFit, Start, offset_spread
from naipsd.calibration.energy_scale.identification.templates import IODINE_K_ALPHA_KEV
from naipsd.calibration.energy_scale.lines import relative_light, source_lines

_ROOM_LINES_KEV = (74.4, 609.3, 1460.8, 2614.5)
_MOST_BUMPS, _MOST_OFFSETS = 6, 3
_ESCAPE_BELOW_KEV = 100.0
_OFFSET_PULLS = np.linspace(-3, 3, 25)


def _strong_lines_kev(sources: tuple[str, ...]) -> list[float]:
    """The fitted lines, and the other strong ones that make peaks of their own."""
    found = [kev for source in sources for kev in source_lines(source).peaks_kev]
    for source in sources:
        lines = source_lines(source, soft=True)
        strong_kev = lines.energies_kev[lines.per_100_decays > 0.05 * lines.per_100_decays.max()]
        escape_kev = [main_kev(source) - IODINE_K_ALPHA_KEV] if main_kev(source) < _ESCAPE_BELOW_KEV else []
        for kev in [*escape_kev, *strong_kev]:
            if all(abs(kev / other - 1) > 0.15 for other in found):
                found.append(kev)
    return found


def _scored_starts(outline: Outline, sources: tuple[str, ...], room: bool) -> list[tuple[float, Start]]:
    """Each strong bump as each strong line, at each offset that puts many other bumps on lines too."""
    own_kev, mains_kev = _strong_lines_kev(sources), [main_kev(source) for source in sources]
    kev = np.array([*own_kev, *_ROOM_LINES_KEV])
    light = kev * relative_light(kev)
    worth = np.where(np.arange(len(kev)) < len(own_kev), 1, 0.5)
    position, sigma, weight = np.array([(one.position, one.sigma, one.weight) for one in outline.bumps]).T
    reach = np.hypot(0.5 * sigma, 0.025 * position)[:, None]
    found = []
    for rank, bump in enumerate(outline.bumps[:_MOST_BUMPS]):
        for line in range(len(kev) if room else len(own_kev)):
            offsets = _OFFSET_PULLS * offset_spread(outline, bump.position / light[line])
            offsets = np.minimum(offsets, 0.6 * bump.position)
            gains = (bump.position - offsets) / light[line]
            apart = (offsets[:, None, None] + gains[:, None, None] * light - position[:, None]) / reach
            scores = (worth * np.exp(-(apart**2) / 2)).max(axis=2) @ np.sqrt(weight) - _OFFSET_PULLS**2 / 3
            padded = np.concatenate([[-np.inf], scores, [-np.inf]])
            tops = (scores > padded[:-2]) & (scores >= padded[2:]) & (scores > scores.max() - 4)
            usual = USUAL_WIDTH * (kev[line] / WIDTH_AT_KEV) ** -USUAL_POWER
            is_main = kev[line] in mains_kev
            for top in np.flatnonzero(tops):
                ratio = float(bump.sigma / (bump.position - offsets[top]) / usual)
                if 0.2 < ratio < 4:
                    width = USUAL_WIDTH * min(max(ratio, 0.65), 1.8)
                    start = Start(sources, gains[top], offsets[top], width, is_main and rank == 0)
                    found.append((scores[top] - np.log(ratio) ** 2 + 2 * is_main + 2 * (rank == 0), start))
    return sorted(found, key=lambda entry: -entry[0])


def starts_for(outline: Outline, sources: tuple[str, ...], room: bool = True) -> list[Start]:
    """The most promising first. With `room`, a bump may also be one of the room's lines."""
    same_offset = 1.5 * min(bump.sigma for bump in outline.bumps)
    distinct: list[Start] = []
    for _, start in _scored_starts(outline, sources, room):
        near = [one for one in distinct if abs(start.unit_per_kev / one.unit_per_kev - 1) < 0.06]
        if len(near) < _MOST_OFFSETS and all(abs(start.offset - one.offset) > same_offset for one in near):
            distinct.append(replace(start, is_obvious=start.is_obvious and room))
    return distinct


def fitted(outline: Outline, starts: list[Start]) -> list[Pattern]:
    """Only the starts that stay in the running are followed to the end."""
    fits = [PatternFit(outline, start) for start in starts]
    for steps, reach in ((2, 4), (8, 1.7)):
        least = min((fit.best.fit_cost for fit in fits), default=0)
        for fit, start in zip(fits, starts, strict=True):
            if start.is_obvious or fit.best.fit_cost < reach * (least + 20):
                fit.improve(steps)
    return [fit.best for fit in fits]
