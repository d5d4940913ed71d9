"""The jobs that draw the figures and write the pages."""

from naipsd.workflow.method_jobs import bin_inputs
from naipsd.workflow.plan import Plan

_TABLES = ("counts", "auc", "differences", "working_points", "checks")


def _add_drawing(
    plan: Plan, topic: str, inputs: dict[str, list[str]], settings: list[str], **facts: object
) -> None:
    plan.add(
        "draw",
        {"topic": topic},
        inputs=inputs,
        settings=["plots.dpi", *settings],
        facts=facts,
        stage=f"draw_{topic}",
    )


def _add_cut_drawings(plan: Plan) -> None:
    if plan.files("calibrate"):
        inputs = {"response": plan.files("photoelectron"), "calibration": plan.files("calibrate")}
        _add_drawing(plan, "calibration", inputs, [])
    if plan.files("cut"):
        beam_runs = [run.run for run in plan.analysis.of_kind("beam")]
        inputs = {
            "cuts": plan.files("cut", "events"),
            "summaries": plan.files("cut", "summary"),
            "beam_events": [path for run in beam_runs for path in plan.files("events", of=run)],
        }
        settings = ["channels.crystal", "cuts.max_asymmetry", "channels.taggers", "beam"]
        _add_drawing(
            plan,
            "selection",
            inputs,
            settings,
            beam_runs=beam_runs,
            energy_kev=plan.analysis.config.selected_kev(),
        )


def _add_result_drawings(plan: Plan, tables: dict[str, list[str]]) -> None:
    methods = plan.analysis.config.methods
    per_bin = ["energy_bins_kev", "plots.energies_kev", "plots.most_bins"]
    llr = [name for name in methods if name == "llr"]
    _add_drawing(plan, "pulses", bin_inputs(plan, llr), [*per_bin, "plots.pdf_times_ns"])
    _add_drawing(plan, "discrimination", bin_inputs(plan, methods) | tables, per_bin)
    _add_drawing(plan, "summary", tables, ["plots.paper_points"])


def _add_page(plan: Plan, rule: str, inputs: dict[str, list[str]]) -> None:
    """With the figures that are planned so far."""
    inputs = inputs | {
        "figures": plan.files("draw"),
        "response": plan.files("photoelectron"),
        "calibration": plan.files("calibrate"),
        "events": plan.files("events"),
        "cuts": plan.files("cut", "events"),
        "summaries": plan.files("cut", "summary"),
        "pasteable": plan.files("tabulate_cuts", "settings"),
    }
    kinds = {run.run: run.kind for run in plan.analysis.runs}
    plan.add(rule, inputs=inputs, settings=["energy_bins_kev"], facts={"kinds": kinds}, stage="report")


def add_reports(plan: Plan) -> None:
    _add_cut_drawings(plan)
    if plan.files("draw"):
        _add_page(plan, "check_cuts", {})
    tables = {"tables": [path for name in _TABLES for path in plan.files("evaluate", name)]}
    if plan.files("evaluate"):
        _add_result_drawings(plan, tables)
    # The report gives the warnings of every job, so it also waits for those whose results it does not show.
    unshown = plan.files("histograms") + plan.files("model")
    _add_page(plan, "report", tables | {"applied": plan.files("apply"), "unshown": unshown})
