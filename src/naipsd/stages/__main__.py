"""Run one job of the workflow: `python -m naipsd.stages cut/LS0 [THREADS]`, from the output directory."""

import json
import os
import resource
import sys
import time
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

from naipsd.errors import DataWarning, InputError
from naipsd.settings.config import Analysis
from naipsd.settings.load import merged
from naipsd.settings.views import plain
from naipsd.storage.atomic import write_text
from naipsd.storage.provenance import Provenance
from naipsd.workflow.fingerprints import dependence, fingerprint
from naipsd.workflow.job import Job
from naipsd.workflow.paths import SNAPSHOT
from naipsd.workflow.planner import plan_analysis
from naipsd.workflow.records import record_path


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


def _run(name: str, threads: int) -> None:
    analysis = Analysis.model_validate_json(Path(SNAPSHOT).read_bytes())
    job = plan_analysis(analysis).jobs[name]
    job.threads, job.provenance = threads, _provenance(job)
    job.chunk_bytes = round(1e6 * analysis.config.performance.chunk_mb)
    record_path(job).unlink(missing_ok=True)
    record = Provenance(simulated=job.simulated).record(
        "job", **dependence(job), fingerprint=fingerprint(job)
    )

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
        "peak_memory_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        >> (20 if sys.platform == "darwin" else 10),
    }
    record |= {"warnings": messages, "cost": cost, "finished": time.time()}
    write_text(record_path(job), json.dumps(record, indent=1))


def main(name: str, threads: str = "1") -> None:
    # A job spends its threads itself. Threaded linear algebra would also make sums depend on their number.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    try:
        _run(name, int(threads))
    except InputError as error:
        sys.exit(f"error: {error}")
    except OSError as error:
        sys.exit(f"error: job {name}: {error.filename or 'reading or writing'}: {error.strerror or error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
