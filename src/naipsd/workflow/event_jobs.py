"""The jobs from raw files to selected events, with the files and settings that each depends on."""

import math
from pathlib import Path

from naipsd.formats.order import natural_order
from naipsd.settings.config import LABELLED_KINDS, Config, Run
from naipsd.settings.cuts import PairCuts
from naipsd.settings.reading import ReadOptions
from naipsd.settings.setup import TraceChannel
from naipsd.workflow.paths import WHOLE_RUNS
from naipsd.workflow.plan import Plan

CRYSTAL = [
    "channels.crystal",
    *(f"digitiser.{key}" for key in ("sample_ns", "adc_bits", "pretrigger_ns", "polarity")),
]
# What it takes to integrate a crystal trace; the rest of `integration` concerns the taggers.
CRYSTAL_INTEGRATION = [
    f"integration.{key}" for key in ("arrival_fraction", "threshold_photoelectrons", "widen_samples")
]
_PHOTOELECTRON_RUNS = 10
_BEAM_CHANNELS = [
    "channels.beam_sync",
    "channels.phase_monitor",
    *(f"channels.taggers.*.{key}" for key in TraceChannel.model_fields),
]


def _seen_by(run: Run, config: Config) -> Config:
    """Without a beam a run has only its crystal, and owes nothing to the other channels."""
    if run.kind == "beam":
        return config
    crystal_only = config.channels.model_copy(
        update={"taggers": {}, "beam_sync": None, "phase_monitor": None}
    )
    return config.model_copy(update={"channels": crystal_only})


def add_decoding(plan: Plan, run: Run) -> None:
    config = plan.analysis.config
    raw = [str(path) for path in natural_order([Path(path) for path in run.files])]
    if config.simulation:
        simulate = plan.add(
            "simulate",
            {"run": run.run},
            inputs={},
            settings=["simulation", "channels", "beam", *CRYSTAL, "digitiser.firmware", "digitiser.format"],
            facts={"kind": run.kind, "source": run.source},
        )
        raw = [simulate.outputs["first"], simulate.outputs["second"]]
    digitiser = config.digitiser.model_copy(update={"format": run.format or config.digitiser.format})
    parts = max(1, math.ceil(run.size_bytes / (1e6 * config.performance.part_mb)))
    for part in range(parts):
        plan.add(
            "decode",
            {"run": run.run, "part": str(part)},
            inputs={"raw": raw},
            config=config.model_copy(update={"digitiser": digitiser}),
            settings=[*(f"digitiser.{key}" for key in ReadOptions.model_fields), "performance.compression"],
            facts={"parts": parts, "files": run.files},
        )


def add_photoelectron(plan: Plan) -> None:
    """From the source runs where there are some, so that a new beam run leaves the others alone."""
    analysis = plan.analysis
    runs = analysis.of_kind("calibration") or analysis.of_kind(*LABELLED_KINDS) or analysis.runs
    runs = runs[:_PHOTOELECTRON_RUNS]
    fainter = [run for run in analysis.runs if run.kind != "calibration" and run not in runs][:1]
    plan.add(
        "photoelectron",
        inputs={run.run: plan.files("decode", of=run.run) for run in runs + fainter},
        settings=[*CRYSTAL, "coincidence.pmt_window_ns"],
        facts={"runs": [run.run for run in runs], "fallback": [run.run for run in fainter]},
    )


def add_events(plan: Plan, run: Run) -> None:
    config = _seen_by(run, plan.analysis.config)
    beam = run.kind == "beam"
    for part, hits in enumerate(plan.files("decode", of=run.run)):
        plan.add(
            "features",
            {"run": run.run, "part": str(part)},
            inputs={"hits": [hits], "response": plan.files("photoelectron")},
            config=config,
            settings=[*CRYSTAL, *_BEAM_CHANNELS, *(["integration"] if beam else CRYSTAL_INTEGRATION)],
        )
    timing = ["coincidence", "beam.period_ns"] if beam else ["coincidence.pmt_window_ns"]
    plan.add(
        "events",
        {"run": run.run},
        inputs={
            "features": plan.files("features", of=run.run),
            "hits": plan.files("decode", of=run.run) if run.kind in LABELLED_KINDS else [],
            "response": plan.files("photoelectron"),
        },
        config=config,
        settings=[*CRYSTAL, *_BEAM_CHANNELS, *timing],
        facts={"kind": run.kind},
    )


def add_calibration(plan: Plan) -> None:
    known = plan.analysis.config.has_known_scale()
    runs = [] if known else plan.analysis.of_kind("calibration")
    for run in runs:
        add_events(plan, run)
    sampled = plan.jobs["photoelectron"].facts["runs"]
    plan.add(
        "calibrate",
        inputs={
            "response": plan.files("photoelectron"),
            "events": [path for run in runs for path in plan.files("events", of=run.run)],
            **{f"hits/{run}": plan.files("decode", of=run) for run in sampled},
        },
        settings=["calibration", *CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns"],
        facts={"runs": [[run.run, run.source] for run in runs], "sampled": sampled},
    )


def _add_cut(plan: Plan, pair: str, runs: list[Run], settings: list[str], facts: dict[str, object]) -> None:
    config = plan.analysis.config
    plan.add(
        "cut",
        {"pair": pair},
        inputs={
            "events": [path for run in runs for path in plan.files("events", of=run.run)],
            "calibration": plan.files("calibrate"),
        },
        settings=["cuts.max_asymmetry", *settings],
        facts={"runs": [[run.run, run.kind] for run in runs], "energy_kev": config.selected_kev(), **facts},
    )


def add_selection(plan: Plan) -> None:
    analysis, config = plan.analysis, plan.analysis.config
    for run in analysis.of_kind(*LABELLED_KINDS):
        add_events(plan, run)
    taggers = sorted(config.channels.taggers) if analysis.of_kind("beam") else []
    for index, name in enumerate(taggers):
        # As facts, because a name may hold a dot, which a settings key cannot.
        pair = {"tagger": config.channels.taggers[name], "given": config.cuts.taggers.get(name, PairCuts())}
        _add_cut(plan, name, analysis.of_kind("beam"), ["beam"], {"index": index, **pair})
    if analysis.of_kind("nr", "er"):
        _add_cut(plan, WHOLE_RUNS, analysis.of_kind("nr", "er"), [], {})
    plan.add("tabulate_cuts", inputs={"summaries": plan.files("cut", "summary")})

    for run in analysis.of_kind(*LABELLED_KINDS):
        pairs = taggers if run.kind == "beam" else [WHOLE_RUNS]
        plan.add(
            "collect",
            {"run": run.run},
            inputs={
                "cuts": [path for pair in pairs for path in plan.files("cut", "events", of=pair)],
                "hits": plan.files("decode", of=run.run),
                "response": plan.files("photoelectron"),
            },
        )
