"""Every file name of the workflow, below the output directory. results/ is for people; work/ is not."""

from collections.abc import Mapping

# Each rule's outputs, by name. A rule's wildcards are those of its paths.
OUTPUTS: dict[str, dict[str, str]] = {
    "simulate": {
        "first": "simulated/{run}/part0.bin",
        "second": "simulated/{run}/part1.bin",
        "truth": "simulated/{run}/truth.csv",
    },
    "decode": {"hits": "results/hits/{run}/part{part}.root"},
    "photoelectron": {"response": "results/photoelectron.json"},
    "features": {"features": "work/features/{run}/part{part}.root"},
    "events": {"events": "results/events/{run}.root"},
    "calibrate": {"calibration": "results/calibration.json"},
    "cut": {
        "events": "results/cuts/{pair}.root",
        "summary": "results/cuts/{pair}.json",
        "settings": "results/cuts/{pair}.yaml",
    },
    "tabulate_cuts": {"settings": "results/cuts.yaml", "flow": "results/cut_flow.csv"},
    "collect": {"table": "work/selected/{run}.npz", "traces": "work/selected/{run}.traces"},
    "gather": {"pulses": "work/bins/{bin}/pulses.npz"},
    "fit_pdfs": {"pdfs": "work/bins/{bin}/pdfs.npz"},
    "score": {"lnmt": "work/bins/{bin}/lnmt.npz", "llr": "work/bins/{bin}/llr.npz"},
    "scan_angles": {"trained": "work/bins/{bin}/lc.npz"},
    "train_pooled": {"trained": "work/pooled/{method}.npz"},
    "train": {"trained": "work/bins/{bin}/trained/{method}.npz"},
    "evaluate": {
        "auc": "results/auc.csv",
        "counts": "results/counts.csv",
        "differences": "results/differences.csv",
        "working_points": "results/working_points.csv",
        "checks": "results/checks.csv",
        "scores": "results/scores.root",
        "roc": "results/roc.root",
        "summary": "results/summary.txt",
    },
    "histograms": {"histograms": "results/histograms.root"},
    "model": {"model": "results/model.root"},
    "apply": {"scores": "results/applied/{run}.root"},
    "project": {"table": "results/brighter.csv"},
    "brighter": {"figures": "results/brighter"},
    "draw": {"figures": "results/figures/{topic}"},
    "check_cuts": {"page": "results/cuts.html"},
    "report": {"page": "results/report.html"},
}

# The analysis as it stood when the run began. Jobs read this, so the user's files can be edited meanwhile.
SNAPSHOT = "work/analysis.json"
# Snakemake cannot read a configuration saved as UTF-16, so `naipsd run` hands it one naming the real ones.
POINTER = "work/configfiles.json"
POINTER_KEY, WITHOUT_RAW_FILES_KEY = "naipsd_configfiles", "naipsd_without_raw_files"
RECORDS = "results/provenance"
LOGS = "logs"
# The runs of kind nr and er are cut together under this name, which no tagger can have.
WHOLE_RUNS = "_labelled_runs"


def bin_name(low_kev: float, high_kev: float) -> str:
    return f"{low_kev:.12g}-{high_kev:.12g}"


def job_name(rule: str, wildcards: Mapping[str, str]) -> str:
    """Such as `cut/LS0`; also the job's path below the logs and the records."""
    return "/".join([rule, *(value for _, value in sorted(wildcards.items(), key=_outer_first))])


def _outer_first(wildcard: tuple[str, str]) -> bool:
    return wildcard[0] in ("part", "method")
