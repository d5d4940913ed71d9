"""The last words of a run."""

from pathlib import Path

from naipsd.workflow.paths import LOGS
from naipsd.workflow.plan import Plan
from naipsd.workflow.records import finished_jobs, read_record, warnings_of


def after_success(plan: Plan) -> str:
    current = finished_jobs(plan)
    parts = ["\n".join(f"warning: {name}: {message}" for name, message in warnings_of(current.values()))]
    if "evaluate" in current:
        parts.append(current["evaluate"].output("summary").read_text(encoding="utf-8").rstrip())
    where = [f"Results: {Path('results').absolute()}"]
    where += [
        f"Open {path.absolute()}"
        for job in current.values()
        for path in map(Path, job.outputs.values())
        if path.suffix == ".html"
    ]
    return "\n" + "\n\n".join([*filter(None, parts), "\n".join(where)]) + "\n"


def after_failure(plan: Plan, started: float) -> str:
    """Each cause once, however many jobs met it."""
    logs_by_message: dict[str, Path] = {}
    for name, job in plan.jobs.items():
        log = Path(LOGS, f"{name}.log")
        if log.is_file() and log.stat().st_mtime >= started - 1 and not read_record(job):
            text = log.read_text(encoding="utf-8", errors="replace")
            if "error: " in text:
                message = text[text.index("error: ") :].strip()
            else:
                last_line = text.strip().rpartition("\n")[2]
                message = (
                    f"error: job {name} stopped: {last_line or 'it was killed, or could not write its log'}"
                )
            logs_by_message.setdefault(message, log.absolute())
    return "".join(f"\n{message}\n(log: {log})\n" for message, log in logs_by_message.items())
