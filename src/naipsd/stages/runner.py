"""What surrounds every script: its provenance, its warnings and its record."""

import os
import resource
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.load import merged
from naipsd.storage.provenance import Provenance
from naipsd.workflow.job import Job
from naipsd.workflow.paths import JOBS
from naipsd.workflow.records import lineage, outside_inputs, record_path, write_record


def _provenance(job: Job) -> Provenance:
    """The settings of the job and of all before it, and the files from outside that they began with."""
    records = lineage(job.upstream, job.latency_wait_s) | {job.name: job.dependence()}
    if lost := [name for name, record in records.items() if not record]:
        message = f"{record_path(lost[0])}: is missing, so the settings and warnings of that job are unknown"
        warnings.warn(message, DataWarning, stacklevel=1)
    settings: dict[str, Any] = {}
    for record in reversed(records.values()):
        settings = merged(record.get("settings", {}), settings)
    settings["jobs"] = {name: record["facts"] for name, record in records.items() if record.get("facts")}
    own = {path for paths in job.inputs.values() for path in paths}
    return Provenance(settings, sorted(own | outside_inputs(records.values())), job.simulated)


def _peak_memory_mb() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak >> (20 if sys.platform == "darwin" else 10)


def set_up_process() -> None:
    """Call this before numpy is imported."""
    # A job spends its threads itself. Threaded linear algebra would also make sums depend on their number.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from naipsd.core.heap import collect_less_often  # imports numpy

    collect_less_often()


def enter_directory(description: Path, job: Job) -> None:
    """A module's job runs below its prefix, which so becomes an output directory like any other."""
    os.chdir(str(description.absolute()).removesuffix(f"{JOBS}/{job.name}.json"))


def run_job(job: Job, threads: int = 1) -> None:
    messages: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)
        if issubclass(category, DataWarning) and str(message) not in messages:
            messages.append(str(message))

    warnings.showwarning = show
    warnings.simplefilter("always", DataWarning)
    record_path(job.name).unlink(missing_ok=True)
    job.threads, job.provenance = threads, _provenance(job)
    script = runpy.run_path(job.script)
    import_s = time.process_time()
    script["run"](job)
    cost = {
        "cpu_s": round(time.process_time(), 3),
        "import_cpu_s": round(import_s, 3),
        "peak_memory_mb": _peak_memory_mb(),
    }
    write_record(job, {"warnings": messages, "cost": cost})


def exit_status(job: Job, threads: int) -> int:
    """Run the job. Bad input and a failing disk get one line; only a fault of ours gets a traceback."""
    try:
        run_job(job, threads)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    except OSError as error:
        print(
            f"error: job {job.name}: {error.filename or 'reading or writing'}: {error.strerror or error}",
            file=sys.stderr,
        )
    else:
        return 0
    return 1


def main(description: str, threads: str) -> int:
    set_up_process()
    job = Job.read(Path(description))
    enter_directory(Path(description), job)
    return exit_status(job, int(threads))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
