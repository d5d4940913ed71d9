"""An output directory, read back for `naipsd compare`."""

from contextlib import chdir
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.report.comparison import Outcome
from naipsd.report.flat import dotted
from naipsd.report.results import Results
from naipsd.settings.config import Analysis
from naipsd.settings.views import plain
from naipsd.storage.plainfiles import read_json
from naipsd.workflow.paths import SNAPSHOT
from naipsd.workflow.planner import plan_analysis
from naipsd.workflow.records import finished_jobs, read_record


def _settings(analysis: Analysis) -> dict[str, Any]:
    """The run sheet's rows stand for its path."""
    runs = {
        run.run: run.model_dump(exclude={"run", "files"})
        | {"files": [Path(path).name for path in run.files], "bytes": run.size_bytes}
        for run in analysis.runs
    }
    return dotted(plain(analysis.config) | {"runs": runs})


def _read(name: str) -> Outcome:
    analysis = Analysis.model_validate_json(Path(SNAPSHOT).read_bytes())
    # A borrowed model bears on no AUC, and need not be there any more.
    plan = plan_analysis(
        analysis.model_copy(update={"config": analysis.config.model_copy(update={"model": None})})
    )
    records = {job: read_record(done) for job, done in finished_jobs(plan, with_any_code=True).items()}
    cuts = [job for job in plan.jobs.values() if job.rule == "cut"]
    if not cuts:
        raise InputError(f"{name}: has no run of kind beam, nr or er, and so no counts or AUCs to compare")
    if any(job.name not in records for job in cuts):
        raise InputError(
            f"{name}: has not got as far as the cuts with its present settings; finish it with `naipsd run`"
        )
    summaries = {job.wildcards["pair"]: read_json(job.output("summary"), "cut") for job in cuts}
    scale = read_json(plan.jobs["calibrate"].output("calibration"), "calibration")
    return Outcome(
        name,
        cuts[0].simulated,
        _settings(analysis),
        {job: record["code"] for job, record in records.items()},
        {key: float(f"{scale[key]:.5g}") for key in ("kev_per_unit", "light_yield_pe_per_kev")},
        dotted({pair: summary["cuts"] for pair, summary in summaries.items()}),
        {pair: summary["flow"][-1] for pair, summary in summaries.items()},
        Results.read(plan.jobs["report"].paths("tables")) if "evaluate" in records else None,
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
