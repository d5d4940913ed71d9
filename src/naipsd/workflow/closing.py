"""The last words of a run."""

from collections.abc import Iterable
from pathlib import Path

from naipsd.workflow.paths import LOGS
from naipsd.workflow.records import read_record, warnings_of


def after_success(root: Path, jobs: Iterable[str]) -> str:
    """`jobs` are those that the run has left up to date. A run with --until leaves the later ones behind."""
    records = {name: read_record(name, root) for name in jobs}
    made = [root / path for record in records.values() for path in record.get("outputs", {}).values()]
    parts = ["\n".join(f"warning: {name}: {message}" for name, message in warnings_of(records))]
    parts += [
        path.read_text(encoding="utf-8").rstrip()
        for path in made
        if path.name == "summary.txt" and path.exists()
    ]
    where = [f"Results: {(root / 'results').absolute()}"]
    where += [f"Open {path.absolute()}" for path in made if path.suffix == ".html"]
    return "\n" + "\n\n".join([*filter(None, parts), "\n".join(where)]) + "\n"


def after_failure(root: Path, jobs: Iterable[str], started: float) -> str:
    """Each cause once, however many jobs met it."""
    logs_by_message: dict[str, Path] = {}
    for name in jobs:
        log = root / LOGS / f"{name}.log"
        if log.is_file() and log.stat().st_mtime >= started - 1 and not read_record(name, root):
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
