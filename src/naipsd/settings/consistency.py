"""Checks between sections of the configuration, and between them and the runs."""

from collections.abc import Iterator
from pathlib import Path

from naipsd.settings.config import LABELLED_KINDS, Config, Run
from naipsd.settings.methods import missing_extra
from naipsd.settings.problems import Key, suggestion
from naipsd.settings.sensitivity import MEASURED, SODIUM_SETS

Problems = Iterator[tuple[Key, str]]


def within_config(config: Config, *, broken: set[str]) -> Problems:
    """`broken` names the sections that were refused, and hold only defaults."""
    if "channels" not in broken:
        taggers = config.channels.taggers
        for name in config.cuts.taggers.keys() - taggers.keys():
            yield ("cuts", "taggers", name), f"is not in channels.taggers{suggestion(name, taggers)}"
    if config.cuts.energy_kev and "energy_bins_kev" not in broken:
        (low, high), edges = config.cuts.energy_kev, config.energy_bins_kev
        if edges[0] < low or edges[-1] > high:
            yield ("cuts", "energy_kev"), f"must cover the energy bins, {edges[0]:g} to {edges[-1]:g} keV"
    if config.model and config.check_raw_files and not Path(config.model).is_file():
        yield ("model",), f"no such file: {config.model}"
    for key, path in config.sensitivity.tables().items():
        if config.check_raw_files and not Path(path).is_file():
            hint = suggestion(Path(path).name, (MEASURED, *SODIUM_SETS)) if "quenching" in key else ""
            yield ("sensitivity", key), f"no such file: {path}{hint}"


def with_runs(config: Config, runs: list[Run], *, broken: set[str]) -> Problems:
    kinds = {run.kind for run in runs}
    if "beam" in kinds and "channels" not in broken:
        for key in ("taggers", "beam_sync"):
            if not getattr(config.channels, key):
                yield ("channels", key), "is missing, and runs of kind beam need it"
    if config.sensitivity.sodium_quenching == MEASURED and "beam" not in kinds:
        yield ("sensitivity", "sodium_quenching"), f"is '{MEASURED}', which needs a run of kind beam"
    labelled = kinds & set(LABELLED_KINDS)
    if labelled in ({"nr"}, {"er"}):
        other = "er" if "nr" in labelled else "nr"
        yield ("runs",), f"has no run of kind {other} or beam, so one class would have no events"
    for missing in filter(None, map(missing_extra, config.methods if labelled else ())):
        yield ("methods",), missing
    if "untagged" in kinds and not labelled and not config.model:
        yield ("model",), "is missing; untagged runs need a model file, or beam, nr and er runs to train one"
    if labelled and "calibration" not in kinds | broken and not config.has_known_scale():
        yield (
            ("calibration",),
            "no energy scale; add runs of kind calibration, or set light_yield_pe_per_kev here",
        )
    if "noise" in kinds and not labelled:
        yield (
            ("runs",),
            "has a run of kind noise, which only serves to train a model, but no beam, nr or er run",
        )
    names = [run.run for run in runs]
    for name in sorted(config.simulation.conditions.keys() - set(names)) if config.simulation else ():
        yield ("simulation", "conditions", name), f"is not in the run sheet{suggestion(name, names)}"
    formats = {run.format or config.digitiser.format for run in runs}
    if "pixie16" in formats and config.digitiser.sample_ns not in (2, 4, 10):
        yield ("digitiser", "sample_ns"), "must be 2, 4 or 10 for a Pixie-16"
    if "root" in formats and not config.digitiser.waveforms:
        yield ("digitiser", "waveforms"), "is missing; format root needs the names of the waveform branches"
    if config.simulation and formats - {None, "pixie16"}:
        yield ("digitiser", "format"), "must be pixie16, which is what the simulation writes"
