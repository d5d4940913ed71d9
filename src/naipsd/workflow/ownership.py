"""Which processes run in this directory, so that the lock of one that was killed lifts by itself."""

import atexit
import os
import shutil
import socket
import sys
from pathlib import Path

from naipsd.storage.atomic import write_text
from naipsd.workflow.engine import LOCKS

_OWNERS = Path(".snakemake/naipsd-owners")


def claim(uses_cluster: bool) -> None:
    owner = (
        _OWNERS.absolute() / f"{socket.gethostname()} {os.getpid()} {'cluster' if uses_cluster else 'local'}"
    )
    write_text(owner, "")
    atexit.register(owner.unlink, missing_ok=True)


def _is_gone(host: str, process: str) -> bool:
    """Only the owner's own host can tell. From any other, Snakemake asks for --unlock."""
    try:
        if host == socket.gethostname():
            os.kill(int(process), 0)  # signal 0 only asks whether it exists
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False


def unlock_if_abandoned() -> None:
    owners = [path.name.rsplit(" ", 2) for path in _OWNERS.glob("* * *")]
    if any(LOCKS.glob("*")):
        if not owners or not all(_is_gone(host, process) for host, process, _ in owners):
            return
        if any(where == "cluster" for *_, where in owners):
            print(
                "warning: a run that was killed may have jobs on the cluster that will still write here. "
                "Cancel them or let them end, and then run once with --unlock",
                file=sys.stderr,
            )
            return
        shutil.rmtree(LOCKS, ignore_errors=True)
    shutil.rmtree(_OWNERS, ignore_errors=True)
