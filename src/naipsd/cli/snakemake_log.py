"""Snakemake's output goes to a log, and a progress bar takes its place."""

import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

_STDERR = 2
_PROGRESS = re.compile(r"(\d+) of (\d+) steps \(.*\) done")
_POLL_S = 0.1
_LAST_LINES = 40  # enough for Snakemake's account of one failure
_LINE_WIDTH = 300  # it lists all of a job's inputs on one line


@contextmanager
def _stderr_to(log: Path) -> Iterator[TextIO]:
    """For child processes too. Gives the stream that was there before."""
    sys.stderr.flush()
    with os.fdopen(os.dup(_STDERR), "w") as terminal, log.open("ab") as file:
        os.dup2(file.fileno(), _STDERR)
        try:
            yield terminal
        finally:
            sys.stderr.flush()
            os.dup2(terminal.fileno(), _STDERR)


def _show_progress(log: Path, terminal: TextIO, ended: threading.Event) -> None:
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    bar = Progress(
        "Jobs",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=Console(file=terminal),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    with bar, log.open(errors="replace") as lines:
        task = bar.add_task("", total=None)
        is_last_look = False
        while not is_last_look:
            is_last_look = ended.wait(_POLL_S)
            for done, total in _PROGRESS.findall(lines.read()):
                bar.update(task, completed=int(done), total=int(total))


def _what_must_be_seen(log: Path, failed: bool) -> str:
    text = log.read_text(errors="replace")
    if "Job stats:" not in text and not _PROGRESS.search(text):
        log.unlink()
        return text  # no job ran, as with --unlock or when nothing was to be done
    lines = text.splitlines()
    warnings = [line for line in lines if line.startswith("warning: ")]
    if not failed:
        return "".join(f"{line}\n" for line in warnings)
    last_lines = [line[:_LINE_WIDTH] for line in lines[-_LAST_LINES:] if line not in warnings]
    if "non-zero exit code" in text:
        last_lines = []  # a job failed, and the final messages give the cause from its log
    return "".join(f"{line}\n" for line in [*warnings, *last_lines, f"Snakemake's log: {log}"])


@contextmanager
def logged_with_progress(folder: Path) -> Iterator[None]:
    """Round Snakemake's `main`. Each run has a log of its own in `folder`; only a terminal shows the bar."""
    folder.mkdir(parents=True, exist_ok=True)
    log = folder / f"{time.strftime('%Y-%m-%dT%H%M%S')}-{os.getpid()}.log"
    failed = True
    try:
        with _stderr_to(log) as terminal:
            ended = threading.Event()
            bar = threading.Thread(target=_show_progress, args=(log, terminal, ended))
            if terminal.isatty():
                bar.start()
            try:
                yield
                failed = False
            except SystemExit as end:
                failed = isinstance(end.code, int) and end.code != 0  # a text is an error of ours, in full
                raise
            finally:
                ended.set()
                if bar.is_alive():
                    bar.join()
    finally:
        sys.stderr.write(_what_must_be_seen(log, failed))
