"""One process that imports the libraries once, and forks for each job that runs on this machine.

Most jobs compute for less time than Python takes to import numba and uproot. Each is still a process of its
own, which ends with the client that Snakemake started for it. The server ends when its standard input closes.
"""

import gc
import os
import select
import signal
import socket
import struct
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from naipsd.stages.runner import enter_directory, exit_status, set_up_process
from naipsd.workflow.job import Job

_TRIED: set[str] = set()
# Loaded while no job asks, as when Snakemake starts. None of ours: those wait until their digests are taken.
_SLOW_LIBRARIES = ["numba", "uproot", "scipy.optimize", "matplotlib.figure", "scipy.stats", "lightgbm"]


def _warm_up(libraries: list[str]) -> None:
    for module in sorted(set(libraries) - _TRIED):
        _TRIED.add(module)
        with suppress(Exception):  # it is only a name in a module, or the job will meet the same fault
            import_module(module)
    gc.freeze()  # or the child's collector would copy every page


def _end_with(receive: Callable[[int], bytes]) -> None:
    with suppress(OSError):
        receive(1)
    os._exit(1)


def _be_job(description: Path, threads: int, client: socket.socket, log: int) -> NoReturn:
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log, stream.fileno())
        client.sendall(b"started ")
        threading.Thread(target=_end_with, args=[client.recv], daemon=True).start()
        job = Job.read(description)
        enter_directory(description, job)
        status = exit_status(job, threads)
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
            client.sendall(str(status).encode())
        os._exit(status)


def _is_ours(client: socket.socket) -> bool:
    _, user, _ = struct.unpack("iII", client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return bool(user == os.getuid())


def serve(listener: socket.socket) -> None:
    set_up_process()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    watched = [listener, sys.stdin]
    while sys.stdin not in (ready := select.select(watched, [], [], 0 if _SLOW_LIBRARIES else None)[0]):
        if not ready:
            _warm_up([_SLOW_LIBRARIES.pop(0)])
            continue
        client, _ = listener.accept()
        with client:
            request, logs, _, _ = socket.recv_fds(client, 8192, 1) if _is_ours(client) else (b"", [], 0, None)
            for log in logs:
                threads, description = os.fsdecode(request).split(" ", 1)
                with suppress(Exception):  # the job has a log to tell it in
                    _warm_up(Job.read(Path(description)).libraries)
                if os.fork() == 0:
                    listener.close()
                    _be_job(Path(description), int(threads), client, log)
                os.close(log)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)  # there is nothing to save, and unloading the libraries takes a while
