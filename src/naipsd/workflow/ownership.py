"""Which process runs in this directory, so that the lock of one that was killed lifts by itself."""

import os
import shutil
import socket
from pathlib import Path

from naipsd.storage.atomic import write_text

_OWNER = Path("work/running")


def claim() -> None:
    write_text(_OWNER, f"{socket.gethostname()} {os.getpid()}")


def release() -> None:
    _OWNER.unlink(missing_ok=True)


def unlock_if_abandoned() -> None:
    """Only the owner's own host can tell that it is gone. From any other, Snakemake asks for --unlock."""
    try:
        host, _, process = _OWNER.read_text(encoding="utf-8").rpartition(" ")
        if host == socket.gethostname():
            os.kill(int(process), 0)  # signal 0 only asks whether it exists
    except ProcessLookupError:
        shutil.rmtree(".snakemake/locks", ignore_errors=True)
        release()
    except (OSError, ValueError):
        pass
