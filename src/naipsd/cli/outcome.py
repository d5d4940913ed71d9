"""An output directory, read back for `naipsd compare`."""

from contextlib import chdir
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.plots.results import Results
from naipsd.report.comparison import Outcome
from naipsd.settings.config import Analysis
from naipsd.settings.cuts import PairCuts
from naipsd.settings.views import leaves, plain, restricted
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.paths import SNAPSHOT, WHOLE_RUNS, bin_name
from naipsd.workflow.records import Record, read_record

_TABLES = ("counts", "auc", "differences", "working_points", "checks")
_SCALE_KEYS = ("kev_per_unit", "light_yield_pe_per_kev")


def _settings(analysis: Analysis) -> dict[str, Any]:
    """The run sheet's rows stand for its path."""
    runs = {}
    for run in analysis.runs:
        runs[run.run] = run.model_dump(exclude={"run", "files"})
        runs[run.run]["files"] = [Path(path).name for path in run.files]
        runs[run.run]["bytes"] = run.size_bytes
    return leaves(plain(analysis.config) | {"runs": runs})


def _agrees(name: str, record: Record, analysis: Analysis) -> bool:
    """Whether a job ran with the present settings. Its code may be that of any release."""
    config = analysis.config
    rule, _, subject = name.partition("/")
    if "keys" in record:
        same = leaves(record["settings"]) == leaves(plain(restricted(config, record["keys"])))
    else:  # the first release named no keys, and put a run's own format among the settings
        stored = leaves(record["settings"])
        stored.pop("digitiser.format", None)
        same = all(leaves(plain(config)).get(key) == value for key, value in stored.items())
    facts: dict[str, Any] = {}
    if rule == "decode":
        facts["files"] = {run.run: run.files for run in analysis.runs}.get(subject.partition("/")[0])
    elif rule == "cut":
        runs = analysis.of_kind(*(("nr", "er") if subject == WHOLE_RUNS else ("beam",)))
        facts = {"runs": sorted([run.run, run.kind] for run in runs), "energy_kev": config.selected_kev()}
        facts["given"] = config.cuts.taggers.get(subject, PairCuts())
    elif rule == "evaluate":
        bins = [bin_name(*edges) for edges in pairwise(config.energy_bins_kev)]
        same &= [Path(path).parent.name for path in record["inputs"]["pulses"]] == bins
    return same and all(record["facts"].get(key, value) == value for key, value in plain(facts).items())


def _finished(names: list[str], analysis: Analysis) -> dict[str, Record]:
    """Those that are current, as are all before them. A run with --until leaves the later ones behind."""
    finished: dict[str, Record] = {}

    @cache
    def finish_time(name: str) -> float | None:
        """None unless the job is current."""
        record = read_record(name)
        if not record:
            return None
        earlier_times = {earlier: finish_time(earlier) for earlier in record["upstream"]}
        if earlier_times != record["upstream"] or not _agrees(name, record, analysis):
            return None
        finished[name] = record
        return record["finished"]

    for name in names:
        finish_time(name)
    return finished


def _read(name: str) -> Outcome:
    analysis = Analysis.model_validate_json(Path(SNAPSHOT).read_bytes())
    pairs = sorted(analysis.config.channels.taggers) if analysis.of_kind("beam") else []
    pairs += [WHOLE_RUNS] if analysis.of_kind("nr", "er") else []
    if not pairs:
        raise InputError(f"{name}: has no run of kind beam, nr or er, and so no counts or AUCs to compare")
    cuts = [f"cut/{pair}" for pair in pairs]
    records = _finished([*cuts, "evaluate", "report"], analysis)
    if not records.keys() >= set(cuts):
        raise InputError(
            f"{name}: has not got as far as the cuts with its present settings; finish it with `naipsd run`"
        )
    summaries = {pair: read_json(Path(f"results/cuts/{pair}.json"), "cut") for pair in pairs}
    scale = read_json(Path("results/calibration.json"), "calibration")
    code_digests = {job: record["code"] for job, record in records.items()}
    rounded_scale = {key: float(f"{scale[key]:.5g}") for key in _SCALE_KEYS if scale[key]}
    cut_values = leaves({pair: summary["cuts"] for pair, summary in summaries.items()})
    final_counts = {pair: summary["flow"][-1] for pair, summary in summaries.items()}
    results = None
    if "evaluate" in records:
        results = Results.read(Path(f"results/{table}.csv") for table in _TABLES)
    simulated = records[cuts[0]]["simulated"]
    return Outcome(
        name, simulated, _settings(analysis), code_digests, rounded_scale, cut_values, final_counts, results
    )


def read_outcome(directory: Path) -> Outcome:
    if not (directory / SNAPSHOT).is_file():
        raise InputError(
            f"{directory}: has no {SNAPSHOT}; give the folder that `naipsd run --directory` was given. "
            "If its work/ was deleted, run it again with --forcerun report"
        )
    try:
        with chdir(directory):
            return _read(str(directory))
    except ValidationError:
        raise InputError(
            f"{directory / SNAPSHOT}: is damaged, or from another version of naipsd; run that analysis again"
        ) from None
    except OSError as error:
        raise InputError(f"{directory / error.filename}: {error.strerror}; run that analysis again") from None
