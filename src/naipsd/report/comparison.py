"""What differs between two analyses, as text."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from naipsd.plots.numbers import MISSING, auc_text, number
from naipsd.plots.results import Results, Row
from naipsd.settings.methods import METHODS


@dataclass(frozen=True)
class Outcome:
    """An analysis as far as it has got. The dicts are flat."""

    name: str
    simulated: bool
    settings: dict[str, Any]
    code: dict[str, str]  # the digest of each finished job, by its name
    calibration: dict[str, Any]
    cuts: dict[str, Any]
    selected: dict[str, Row]  # the last row of each pair's cut flow
    results: Results | None


def _table(heading: str, columns: Sequence[str], rows: Sequence[Sequence[str]], if_empty: str = "") -> str:
    if not rows:
        return f"{heading}: {if_empty}"
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in [columns, *rows]]
    return "\n  ".join([heading, *lines])


def _keys(first: Iterable[Any], second: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys([*first, *second]))


def _differences(heading: str, first: dict[str, Any], second: dict[str, Any]) -> str:
    rows = [
        [
            key,
            *(json.dumps(own[key], ensure_ascii=False) if key in own else MISSING for own in (first, second)),
        ]
        for key in sorted(_keys(first, second))
        if first.get(key) != second.get(key)
    ]
    return _table(heading, ["", "A", "B"], rows, "the same")


def _counts(heading: str, first: dict[str, Row], second: dict[str, Row], classes: Sequence[str]) -> str:
    rows = []
    for key in _keys(first, second):
        cells = [key]
        for name in classes:
            before, after = (own[key][name] if key in own else None for own in (first, second))
            change = None if before is None or after is None else after - before
            cells += [number(before, "d"), number(after, "d"), number(change, "+d" if change else "d")]
        rows.append(cells)
    return _table(heading, ["", "nuclear A", "B", "change", "electron A", "B", "change"], rows)


def _aucs(first: Results, second: Results) -> str:
    analysed = [{bin_["title"]: bin_ for bin_ in own.analysed} for own in (first, second)]
    everything = sorted(first.bins + second.bins, key=lambda bin_: (bin_["e_low_kev"], bin_["e_high_kev"]))
    rows = []
    for title in dict.fromkeys(bin_["title"] for bin_ in everything):
        for method in _keys(first.methods, second.methods):
            before, after = (
                own.auc(bins[title], method) if title in bins and method in own.methods else None
                for own, bins in zip((first, second), analysed, strict=True)
            )
            if before or after:
                cells = [
                    auc_text(row["auc"], row["total_error"]) if row else MISSING for row in (before, after)
                ]
                change = number(after["auc"] - before["auc"], "+.4f") if before and after else MISSING
                rows.append([title, METHODS[method].title, *cells, change])
    table = _table("Held-out AUCs", ["", "", "A", "B", "change"], rows, "no bin was analysed in either")
    return table + "\nWhere A and B share events, a change is known better than their errors suggest." * bool(
        rows
    )


def comparison(first: Outcome, second: Outcome) -> str:
    both = first, second
    names = [
        f"{letter}: {own.name}{' (simulated data)' * own.simulated}"
        for letter, own in zip("AB", both, strict=True)
    ]
    recoded = _keys(
        (job.partition("/")[0] for job, code in first.code.items() if second.code.get(job, code) != code), []
    )
    parts = [
        "\n".join(names),
        _differences("Settings and runs", first.settings, second.settings),
        f"Code: differs in {', '.join(recoded)}" if recoded else "Code: the same",
        _differences("Calibration", first.calibration, second.calibration),
        _differences("Cuts, given or found", first.cuts, second.cuts),
        _counts("Selected events by pair", first.selected, second.selected, ("nuclear", "electron")),
    ]
    if first.results and second.results:
        bins = [{bin_["title"]: bin_ for bin_ in own.bins} for own in (first.results, second.results)]
        parts += [
            _counts("Events by energy bin", bins[0], bins[1], ("n_nr", "n_er")),
            _aucs(first.results, second.results),
        ]
    else:
        parts += [
            f"No AUCs to compare: {own.name} has none for its present settings. Finish it with `naipsd run`."
            for own in both
            if not own.results
        ]
    return "\n\n".join(parts)
