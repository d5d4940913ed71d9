"""One process that imports the libraries once, and forks for each job that runs on this machine.

Most jobs compute for less time than Python takes to import numba and uproot. Each is still a process of its
own, which ends with the client that Snakemake started for it. The server ends when its standard input closes.
"""

import gc
import json
import marshal
import os
import select
import signal
import socket
import struct
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from naipsd.workflow import runner
from naipsd.workflow.fingerprints import imported_by
from naipsd.workflow.forking.client import STARTED, process_state

# Loaded while no job asks, as when Snakemake plans. None of ours: those wait until their digests are taken.
_SLOW_LIBRARIES = ("numba", "uproot", "scipy.optimize", "matplotlib.figure", "scipy.stats", "lightgbm")

_tried: set[str] = set()


def _import(modules: Iterable[str]) -> None:
    for module in sorted(set(modules) - _tried):
        _tried.add(module)
        with suppress(Exception):  # it is only a name in a module, or the job will meet the same fault
            imported = import_module(module)
            if module == "numba":
                imported.njit(lambda: 0)()  # numba loads half of itself only for its first function
    gc.freeze()  # or the child's collector would copy every page


def _end_with(client: socket.socket) -> None:
    with suppress(OSError):
        client.recv(1)
    os._exit(1)


def _be_job(
    request: dict[str, Any], caller: dict[str, Any], client: socket.socket, streams: list[int]
) -> NoReturn:
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
        os.chdir(caller["directory"])
        os.environ.clear()
        os.environ.update(caller["environment"])
        tempfile.tempdir = None  # so that TMPDIR is read again
        threading.Thread(target=_end_with, args=[client], daemon=True).start()
        status = runner.main(request, caller["threads"])
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
            client.sendall(str(status).encode())
            client.shutdown(socket.SHUT_WR)
        os._exit(status)


def _is_same_user(client: socket.socket) -> bool:
    credentials = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, struct.calcsize("iII"))
    _, user, _ = struct.unpack("iII", credentials)
    return bool(user == os.getuid())


def _answer(client: socket.socket, listener: socket.socket, state: dict[str, object]) -> None:
    """Fork the client's job, unless the fork would differ from a process that the client started."""
    _, streams, _, _ = socket.recv_fds(client, 1, 3)
    try:
        with client.makefile("rb") as messages:
            caller = marshal.load(messages)
        if caller["state"] != state:
            return
        client.sendall(STARTED)
        with os.fdopen(streams[0], closefd=False) as description:
            request = json.load(description)
        _import(imported_by(Path(request["job"]["script"]), tuple(request["job"]["imports"])))
        if os.fork() == 0:
            listener.close()
            _be_job(request, caller, client, streams)
    finally:
        for stream in streams:
            os.close(stream)


def serve(listener: socket.socket) -> None:
    state = process_state()
    runner.set_up_process()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    waiting_libraries = list(_SLOW_LIBRARIES)
    while True:
        timeout_s = 0 if waiting_libraries else None
        ready, _, _ = select.select([listener, sys.stdin], [], [], timeout_s)
        if sys.stdin in ready:
            return
        if not ready:
            _import([waiting_libraries.pop(0)])
            continue
        client, _ = listener.accept()
        with client, suppress(OSError, EOFError):  # a client that was killed
            if _is_same_user(client):
                _answer(client, listener, state)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        serve(socket.socket(fileno=int(sys.argv[1])))
    os._exit(0)  # there is nothing to save, and unloading the libraries takes a while
