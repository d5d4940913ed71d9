"""What surrounds every stage: its provenance, its warnings and its record."""

import json
import os
import resource
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.config import Analysis
from naipsd.settings.load import merged
from naipsd.settings.views import plain
from naipsd.storage.atomic import write_text
from naipsd.storage.provenance import Provenance
from naipsd.workflow.fingerprints import dependence
from naipsd.workflow.job import Job
from naipsd.workflow.paths import SNAPSHOT
from naipsd.workflow.plan import Plan
from naipsd.workflow.planner import plan_analysis
from naipsd.workflow.records import record_path, upstream_runs


def _provenance(job: Job) -> Provenance:
    """The settings of the job and of all before it, and the files from outside that they began with."""
    lineage = job.lineage()
    settings: dict[str, Any] = {}
    for earlier in reversed(lineage):
        settings = merged(plain(earlier.config), settings)
    settings["jobs"] = {earlier.name: plain(earlier.facts) for earlier in lineage if earlier.facts}
    made = {path for earlier in lineage for path in earlier.outputs.values()}
    inputs = {
        path
        for earlier in lineage
        for paths in earlier.inputs.values()
        for path in paths
        if earlier is job or path not in made
    }
    return Provenance(settings, sorted(inputs), job.simulated)


def _peak_memory_mb() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)


def load_plan() -> Plan:
    """As it stood when the run began. Call this before numpy is imported."""
    # A job spends its threads itself. Threaded linear algebra would also make sums depend on their number.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from naipsd.core.heap import collect_less_often  # imports numpy

    collect_less_often()
    return plan_analysis(Analysis.model_validate_json(Path(SNAPSHOT).read_bytes()))


def run_job(plan: Plan, name: str, threads: int) -> None:
    job = plan.jobs[name]
    job.threads, job.provenance = threads, _provenance(job)
    job.chunk_bytes = round(1e6 * plan.analysis.config.performance.chunk_mb)
    record_path(job).unlink(missing_ok=True)
    record = Provenance(simulated=job.simulated).record("job", **dependence(job), upstream=upstream_runs(job))

    messages: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)
        if issubclass(category, DataWarning) and str(message) not in messages:
            messages.append(str(message))

    warnings.showwarning = show
    warnings.simplefilter("always", DataWarning)
    stage = import_module(job.stage)
    import_s = time.process_time()
    stage.run(job)
    cost = {
        "cpu_s": round(time.process_time(), 3),
        "import_cpu_s": round(import_s, 3),
        "peak_memory_mb": _peak_memory_mb(),
    }
    record |= {"warnings": messages, "cost": cost, "finished": time.time()}
    write_text(record_path(job), json.dumps(record, indent=1))


def exit_status(plan: Plan, name: str, threads: int) -> int:
    """Run the job. Bad input and a failing disk get one line; only a fault of ours gets a traceback."""
    try:
        run_job(plan, name, threads)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"error: job {name}: {error.filename or 'reading or writing'}: {error.strerror or error}",
            file=sys.stderr,
        )
    else:
        return 0
    return 1
