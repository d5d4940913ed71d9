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
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from naipsd.stages.runner import exit_status, load_plan
from naipsd.workflow.fingerprints import fingerprint, libraries_imported_late, modules_used
from naipsd.workflow.job import Job
from naipsd.workflow.plan import Plan


def _warm_up(job: Job) -> None:
    modules = modules_used([job.stage, *job.modules])
    for module in sorted(modules | libraries_imported_late(modules)):
        with suppress(Exception):  # the job meets the same fault, and has a log to tell it in
            import_module(module)
    if "naipsd.core.compiled" in modules:
        with suppress(Exception):
            import_module("naipsd.core.compiled").load_cached_kernels()
    gc.freeze()  # or the child's collector would copy every page


def _end_with(client: socket.socket) -> None:
    with suppress(OSError):
        client.recv(1)
    os._exit(1)


def _be_job(plan: Plan, name: str, threads: int, client: socket.socket, log: int) -> NoReturn:
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for stream in (sys.stdout, sys.stderr):
            os.dup2(log, stream.fileno())
        client.sendall(b"started ")
        threading.Thread(target=_end_with, args=[client], daemon=True).start()
        status = exit_status(plan, name, threads)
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
    plan = load_plan()
    # Digests are cached. Taken before the imports, they cannot pass old code off as a later edit.
    for job in plan.jobs.values():
        fingerprint(job)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
        client, _ = listener.accept()
        with client:
            request, logs, _, _ = socket.recv_fds(client, 4096, 1) if _is_ours(client) else (b"", [], 0, None)
            for log in logs:
                name, threads = request.decode().split()
                _warm_up(plan.jobs[name])
                if os.fork() == 0:
                    listener.close()
                    _be_job(plan, name, int(threads), client, log)
                os.close(log)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)  # there is nothing to save, and unloading the libraries takes a while
