"""The jobs from selected events to scores, tables and the model, with what each depends on."""

from itertools import pairwise
from pathlib import Path

from naipsd.discriminants.registry import module_of
from naipsd.settings.config import Config, Run, identity
from naipsd.settings.methods import METHODS
from naipsd.settings.paper_methods import Llr
from naipsd.workflow.event_jobs import CRYSTAL, CRYSTAL_INTEGRATION
from naipsd.workflow.paths import bin_name
from naipsd.workflow.plan import Plan

# The paper's methods have the rules that users name; every other method shares `train` or `train_pooled`.
_OWN_RULES = {"lnmt": "score", "llr": "score", "lc": "scan_angles"}
_PREPARATION = [*CRYSTAL_INTEGRATION, "waveforms"]


def energy_bins(config: Config) -> dict[str, tuple[float, float]]:
    return {bin_name(*edges): edges for edges in pairwise(config.energy_bins_kev)}


def trained_files(plan: Plan, method: str, bin_: str) -> list[str]:
    """The one file with a method's scores and model for a bin."""
    if rule := _OWN_RULES.get(method):
        return plan.files(rule, method if rule == "score" else None, of=bin_)
    if METHODS[method].pooled:
        return plan.files("train_pooled", of=method)
    return [plan.jobs[f"train/{bin_}/{method}"].outputs["trained"]]


def _crystal_inputs(plan: Plan) -> dict[str, list[str]]:
    return {"response": plan.files("photoelectron"), "calibration": plan.files("calibrate")}


def _selected_inputs(plan: Plan) -> dict[str, list[str]]:
    selected = {"tables": plan.files("collect", "table"), "traces": plan.files("collect", "traces")}
    return selected | _crystal_inputs(plan)


def _training_facts(plan: Plan, method: str) -> dict[str, object]:
    built_upon = any(method in METHODS[other].needs for other in plan.analysis.config.methods)
    return {"method": method, "nested": built_upon}


def _add_bin(plan: Plan, bin_: str, edges: tuple[float, float]) -> None:
    methods = plan.analysis.config.methods
    plan.add(
        "gather",
        {"bin": bin_},
        inputs=_selected_inputs(plan),
        settings=[*_PREPARATION, "folds", "min_events_per_class"],
        facts={"edges_kev": edges},
    )
    pulses = {"pulses": plan.files("gather", of=bin_)}
    if "llr" in methods:
        plan.add(
            "fit_pdfs",
            {"bin": bin_},
            inputs=pulses,
            settings=[f"llr.{key}" for key in Llr.model_fields if key != "nuclear_prior"],
            facts=_training_facts(plan, "llr"),
        )
    plan.add(
        "score",
        {"bin": bin_},
        inputs=pulses | {"pdfs": plan.files("fit_pdfs", of=bin_)},
        settings=["llr.nuclear_prior"],
    )
    for method in methods:
        rule = _OWN_RULES.get(method, "train")
        if rule != "score" and not METHODS[method].pooled:
            plan.add(
                rule,
                {"bin": bin_} | ({"method": method} if rule == "train" else {}),
                inputs=pulses | {need: trained_files(plan, need, bin_) for need in METHODS[method].needs},
                settings=[method],
                facts=_training_facts(plan, method),
                stage="train",
                modules=[module_of(method)],
            )


def add_methods(plan: Plan) -> None:
    config = plan.analysis.config
    for method in config.methods:
        if METHODS[method].pooled:
            plan.add(
                "train_pooled",
                {"method": method},
                inputs=_selected_inputs(plan),
                settings=[*CRYSTAL_INTEGRATION, "waveforms.window_ns", "waveforms.lead_ns", "folds", method],
                facts=_training_facts(plan, method),
                modules=[module_of(method)],
            )
    for bin_, edges in energy_bins(config).items():
        _add_bin(plan, bin_, edges)


def bin_inputs(plan: Plan, methods: list[str]) -> dict[str, list[str]]:
    """`pulses`, and each method under its name, with one file per bin."""
    bins = energy_bins(plan.analysis.config)
    trained = {name: [path for bin_ in bins for path in trained_files(plan, name, bin_)] for name in methods}
    return {"pulses": plan.files("gather"), **trained}


def add_results(plan: Plan) -> None:
    methods = plan.analysis.config.methods
    plan.add("evaluate", inputs=bin_inputs(plan, methods), settings=["methods", "evaluation"])
    plan.add(
        "histograms",
        inputs=bin_inputs(plan, [name for name in methods if name == "llr"]) | _crystal_inputs(plan),
    )
    plan.add(
        "model",
        inputs=bin_inputs(plan, methods)
        | _crystal_inputs(plan)
        | {"working_points": plan.files("evaluate", "working_points")},
        settings=[*_PREPARATION, "methods", "cuts.max_asymmetry"],
    )


def add_projection(plan: Plan) -> None:
    methods = plan.analysis.config.methods
    table = plan.add(
        "project",
        inputs={"auc": plan.files("evaluate", "auc"), "calibration": plan.files("calibrate")},
        settings=["brighter", "simulation.crystal", "folds.count", "methods", *methods, *_PREPARATION],
        modules=[module_of(method) for method in methods],
    ).outputs["table"]
    plan.add("brighter", inputs={"table": [table]}, settings=["plots.dpi"], stage="draw_projection")


def add_apply(plan: Plan, run: Run) -> None:
    config = plan.analysis.config
    named = [config.model] if config.model and config.check_raw_files else []
    plan.add(
        "apply",
        {"run": run.run},
        inputs={"hits": plan.files("decode", of=run.run), "model": named or plan.files("model")}
        | _crystal_inputs(plan),
        settings=[*CRYSTAL, *CRYSTAL_INTEGRATION, "coincidence.pmt_window_ns", "methods"],
        facts={"model": [identity(Path(path)) for path in named]},
        modules=[module_of(method) for method in config.methods],
    )
