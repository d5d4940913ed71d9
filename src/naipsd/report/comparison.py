"""What differs between two analyses, as text. The first is called A and the second B."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from naipsd.plots.numbers import MISSING, auc_text, number
from naipsd.plots.results import Results, Row
from naipsd.settings.methods import METHODS


@dataclass(frozen=True)
class Outcome:
    """An analysis as far as it has got. Nested settings and cuts are flattened to dotted keys."""

    name: str
    simulated: bool
    settings: dict[str, Any]
    code: dict[str, str]  # the digest of each finished job's code, by the job's name
    calibration: dict[str, Any]
    cuts: dict[str, Any]
    selected: dict[str, Row]  # the last row of each pair's cut flow
    results: Results | None


def _table(heading: str, columns: Sequence[str], rows: Sequence[Sequence[str]], if_empty: str = "") -> str:
    """A heading, and below it the rows in aligned and indented columns."""
    if not rows:
        return f"{heading}: {if_empty}"
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    lines = [heading]
    for row in [columns, *rows]:
        cells = [cell.ljust(width) for cell, width in zip(row, widths, strict=True)]
        lines.append("  " + "  ".join(cells).rstrip())
    return "\n".join(lines)


def _union(first: Iterable[str], second: Iterable[str]) -> list[str]:
    """The names in either, each once, in the order of their first appearance."""
    return list(dict.fromkeys([*first, *second]))


def _name(outcome: Outcome) -> str:
    return f"{outcome.name} (simulated data)" if outcome.simulated else outcome.name


def _value_text(values: dict[str, Any], key: str) -> str:
    return json.dumps(values[key], ensure_ascii=False) if key in values else MISSING


def _differences(heading: str, first: dict[str, Any], second: dict[str, Any]) -> str:
    rows = []
    for key in sorted(_union(first, second)):
        if first.get(key) != second.get(key):
            rows.append([key, _value_text(first, key), _value_text(second, key)])
    return _table(heading, ["", "A", "B"], rows, if_empty="the same")


def _code_differences(first: dict[str, str], second: dict[str, str]) -> str:
    """The rules whose code differs, judged by the jobs that both analyses have run."""
    rules = []
    for job, digest in first.items():
        rule, _, _ = job.partition("/")
        if job in second and second[job] != digest and rule not in rules:
            rules.append(rule)
    return f"Code: differs in {', '.join(rules)}" if rules else "Code: the same"


def _count_cells(before: int | None, after: int | None) -> list[str]:
    """A count in A, in B, and its change."""
    if before is None or after is None:
        change = MISSING
    elif after == before:
        change = "0"
    else:
        change = number(after - before, "+d")
    return [number(before, "d"), number(after, "d"), change]


def _counts(heading: str, first: dict[str, Row], second: dict[str, Row], columns: Sequence[str]) -> str:
    """A table of events by pair or by bin. `columns` name the counts of nuclear and of electron recoils."""
    rows = []
    for key in _union(first, second):
        cells = [key]
        for column in columns:
            before = first.get(key, {}).get(column)
            after = second.get(key, {}).get(column)
            cells += _count_cells(before, after)
        rows.append(cells)
    return _table(heading, ["", "nuclear A", "B", "change", "electron A", "B", "change"], rows)


def _by_title(bins: Iterable[Row]) -> dict[str, Row]:
    return {bin_["title"]: bin_ for bin_ in bins}


def _held_out_auc(results: Results, bin_title: str, method: str) -> Row | None:
    """A method's row in the bin of this title, or None if the analysis lacks either."""
    bin_ = _by_title(results.analysed).get(bin_title)
    if bin_ is None or method not in results.methods:
        return None
    return results.auc(bin_, method)


def _auc_cell(row: Row | None) -> str:
    return auc_text(row["auc"], row["total_error"]) if row else MISSING


def _aucs(first: Results, second: Results) -> str:
    all_bins = sorted(first.bins + second.bins, key=lambda bin_: (bin_["e_low_kev"], bin_["e_high_kev"]))
    rows = []
    for bin_title in _by_title(all_bins):
        for method in _union(first.methods, second.methods):
            before = _held_out_auc(first, bin_title, method)
            after = _held_out_auc(second, bin_title, method)
            if not before and not after:
                continue
            change = number(after["auc"] - before["auc"], "+.4f") if before and after else MISSING
            rows.append([bin_title, METHODS[method].title, _auc_cell(before), _auc_cell(after), change])
    table = _table(
        "Held-out AUCs", ["", "", "A", "B", "change"], rows, if_empty="no bin was analysed in either"
    )
    if rows:
        table += "\nWhere A and B share events, a change is known better than their errors suggest."
    return table


def comparison(first: Outcome, second: Outcome) -> str:
    """The text that `naipsd compare` prints."""
    parts = [
        f"A: {_name(first)}\nB: {_name(second)}",
        _differences("Settings and runs", first.settings, second.settings),
        _code_differences(first.code, second.code),
        _differences("Calibration", first.calibration, second.calibration),
        _differences("Cuts, given or found", first.cuts, second.cuts),
        _counts("Selected events by pair", first.selected, second.selected, ("nuclear", "electron")),
    ]
    if first.results and second.results:
        first_bins = _by_title(first.results.bins)
        second_bins = _by_title(second.results.bins)
        parts.append(_counts("Events by energy bin", first_bins, second_bins, ("n_nr", "n_er")))
        parts.append(_aucs(first.results, second.results))
    for outcome in (first, second):
        if not outcome.results:
            parts.append(
                f"No AUCs to compare: {outcome.name} has none for its present settings. "
                "Finish it with `naipsd run`."
            )
    return "\n\n".join(parts)
