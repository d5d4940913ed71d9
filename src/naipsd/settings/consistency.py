"""Checks between sections of the configuration, and between them and the runs."""

from collections.abc import Iterator
from pathlib import Path

from naipsd.settings.config import LABELLED_KINDS, Config, Run
from naipsd.settings.methods import missing_extra
from naipsd.settings.problems import Key, suggestion
from naipsd.settings.sensitivity import MEASURED, SODIUM_SETS

Problems = Iterator[tuple[Key, str]]


def within_config(config: Config, *, broken: set[str]) -> Problems:
    """Conflicts between sections. `broken` names the sections that were refused, and hold only defaults."""
    if "channels" not in broken:
        taggers = config.channels.taggers
        for name in config.cuts.taggers.keys() - taggers.keys():
            yield ("cuts", "taggers", name), f"is not in channels.taggers{suggestion(name, taggers)}"
    if config.cuts.energy_kev and "energy_bins_kev" not in broken:
        low_kev, high_kev = config.cuts.energy_kev
        edges_kev = config.energy_bins_kev
        if edges_kev[0] < low_kev or edges_kev[-1] > high_kev:
            cause = f"must cover the energy bins, {edges_kev[0]:g} to {edges_kev[-1]:g} keV"
            yield ("cuts", "energy_kev"), cause
    if config.check_raw_files:
        yield from _missing_files(config)


def _missing_files(config: Config) -> Problems:
    if config.model and not Path(config.model).is_file():
        yield ("model",), f"no such file: {config.model}"
    trigger = config.search.trigger_efficiency
    if trigger and not Path(trigger).is_file():
        yield ("search", "trigger_efficiency"), f"no such file: {trigger}"
    for key, path in config.sensitivity.tables().items():
        if not Path(path).is_file():
            hint = suggestion(Path(path).name, (MEASURED, *SODIUM_SETS)) if "quenching" in key else ""
            yield ("sensitivity", key), f"no such file: {path}{hint}"


def with_runs(config: Config, runs: list[Run], *, broken: set[str]) -> Problems:
    """Conflicts between the configuration and the run sheet."""
    kinds: set[str] = {run.kind for run in runs}
    yield from _beam_problems(config, kinds, broken)
    if kinds.isdisjoint(LABELLED_KINDS):
        yield from _problems_without_training(config, kinds)
    else:
        yield from _training_problems(config, kinds, broken)
    yield from _simulated_run_problems(config, runs)
    yield from _format_problems(config, runs)


def _beam_problems(config: Config, kinds: set[str], broken: set[str]) -> Problems:
    if "beam" in kinds and "channels" not in broken:
        for key in ("taggers", "beam_sync"):
            if not getattr(config.channels, key):
                yield ("channels", key), "is missing, and runs of kind beam need it"
    if "beam" not in kinds and config.sensitivity.sodium_quenching == MEASURED:
        yield ("sensitivity", "sodium_quenching"), f"is '{MEASURED}', which needs a run of kind beam"


def _training_problems(config: Config, kinds: set[str], broken: set[str]) -> Problems:
    for kind in ("nr", "er"):
        if kinds.isdisjoint((kind, "beam")):
            yield ("runs",), f"has no run of kind {kind} or beam, so one class would have no events"
    for method in config.methods:
        advice = missing_extra(method)
        if advice:
            yield ("methods",), advice
    has_scale = "calibration" in kinds or config.has_known_scale()
    if not has_scale and "calibration" not in broken:
        cause = "no energy scale; add runs of kind calibration, or set light_yield_pe_per_kev here"
        yield ("calibration",), cause


def _problems_without_training(config: Config, kinds: set[str]) -> Problems:
    if "untagged" in kinds and not config.model:
        yield ("model",), "is missing; untagged runs need a model file, or beam, nr and er runs to train one"
    if "noise" in kinds:
        cause = "has a run of kind noise, which only serves to train a model, but no beam, nr or er run"
        yield ("runs",), cause


def _simulated_run_problems(config: Config, runs: list[Run]) -> Problems:
    if config.simulation is None:
        return
    names = [run.run for run in runs]
    for name in sorted(config.simulation.conditions.keys() - set(names)):
        yield ("simulation", "conditions", name), f"is not in the run sheet{suggestion(name, names)}"


def _format_problems(config: Config, runs: list[Run]) -> Problems:
    formats = {run.format or config.digitiser.format for run in runs}
    if "pixie16" in formats and config.digitiser.sample_ns not in (2, 4, 10):
        yield ("digitiser", "sample_ns"), "must be 2, 4 or 10 for a Pixie-16"
    if "root" in formats and not config.digitiser.waveforms:
        yield ("digitiser", "waveforms"), "is missing; format root needs the names of the waveform branches"
    if config.simulation and formats - {None, "pixie16"}:
        yield ("digitiser", "format"), "must be pixie16, which is what the simulation writes"
