"""What surrounds every script: its provenance, its warnings and its record.

`python -m naipsd.workflow.runner THREADS` runs the job that its standard input describes.
"""

import json
import os
import resource
import runpy
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from naipsd.core.errors import DataWarning, InputError
from naipsd.settings.config import Config
from naipsd.storage.provenance import Provenance
from naipsd.workflow.job import Job
from naipsd.workflow.records import History, record_path, write_record
from naipsd.workflow.run_folder import JOB_STARTED

# A job spends its threads itself. Threaded linear algebra would also make sums depend on their number.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def _provenance(job: Job) -> Provenance:
    """The settings of the job and of all before it, and the files from outside that they began with."""
    history = History.up_to(job.upstream)
    for name in job.upstream:
        if name not in history.jobs:
            message = f"{record_path(name)}: is missing, so the settings and warnings of that job are unknown"
            warnings.warn(message, DataWarning, stacklevel=1)
    history.add(job.name, job.dependence())
    facts = {name: record["facts"] for name, record in history.jobs.items() if record["facts"]}
    inputs = {path for paths in job.inputs.values() for path in paths} | set(history.outside_inputs)
    return Provenance(history.settings | {"jobs": facts}, sorted(inputs), job.simulated)


def _peak_memory_mb() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, and otherwise kB
    return peak >> (20 if sys.platform == "darwin" else 10)


def set_up_process() -> None:
    """Call this before numpy is imported."""
    os.environ.update(_ONE_THREAD)
    from naipsd.core.heap import collect_less_often

    collect_less_often()


def run_job(job: Job, threads: int = 1) -> None:
    """In the working directory, which is the output directory."""
    messages: list[str] = []

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        print(f"warning: {message}", file=sys.stderr)
        if issubclass(category, DataWarning) and str(message) not in messages:
            messages.append(str(message))

    warnings.showwarning = show
    warnings.simplefilter("always", DataWarning)
    record_path(job.name).unlink(missing_ok=True)
    job.threads = threads
    job.provenance = _provenance(job)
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
        place = error.filename or "reading or writing"
        print(f"error: job {job.name}: {place}: {error.strerror or error}", file=sys.stderr)
    else:
        return 0
    return 1


def main(request: dict[str, Any], threads: int) -> int:
    """`request` is what `Session.command` writes."""
    set_up_process()
    analysis = Path(request["analysis"])
    analysis.with_name(JOB_STARTED).touch()
    config = Config.model_validate(json.loads(analysis.read_bytes())["config"])
    os.chdir(request["directory"] or ".")
    return exit_status(Job(**request["job"], _whole_config=config), threads)


if __name__ == "__main__":
    sys.exit(main(json.load(sys.stdin), int(sys.argv[1])))
