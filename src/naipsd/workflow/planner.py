"""Which jobs an analysis needs, given the kinds of its runs."""

from naipsd.settings.config import LABELLED_KINDS, Analysis
from naipsd.workflow import event_jobs, method_jobs, report_jobs
from naipsd.workflow.plan import Plan

_FINAL_RULES = ("calibrate", "tabulate_cuts", "evaluate", "histograms", "model", "apply", "report")


def plan_analysis(analysis: Analysis) -> Plan:
    plan = Plan(analysis)
    for run in analysis.runs:
        event_jobs.add_decoding(plan, run)
    # Otherwise there are only untagged runs, and the model brings its own photoelectron and scale.
    if analysis.of_kind("calibration") or analysis.config.has_known_scale():
        event_jobs.add_photoelectron(plan)
        event_jobs.add_calibration(plan)
    if analysis.of_kind(*LABELLED_KINDS):
        event_jobs.add_selection(plan)
        method_jobs.add_methods(plan)
        method_jobs.add_results(plan)
        method_jobs.add_projection(plan)
    for run in analysis.of_kind("untagged"):
        method_jobs.add_apply(plan, run)
    report_jobs.add_reports(plan)
    plan.targets = [path for rule in _FINAL_RULES for path in plan.files(rule)]
    return plan
