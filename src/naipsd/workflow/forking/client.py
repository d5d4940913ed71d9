"""Have the server run a job, or failing that run it afresh: client.py ADDRESS THREADS.

It is started without site-packages, and imports only what it must.
"""

import marshal
import os
import resource
import socket
import sys

STARTED = b"started"
# Python, the loader and the libraries read these when they start, so a fork could not take new values.
_READ_AT_START = ("PYTHON", "LD_", "NUMBA_", "NPY_", "MPL", "MATPLOTLIB", "XDG_", "HOME", "LANG", "LC_")
_LIMITS = (resource.RLIMIT_AS, resource.RLIMIT_CPU, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE)


def process_state() -> dict[str, object]:
    """What a fork inherits from the server. A job is forked only if its caller has the same."""
    umask = os.umask(0)
    os.umask(umask)
    with open("/proc/self/cgroup") as control_groups:  # noqa: PTH123 (pathlib is slow to import)
        return {
            "niceness": os.nice(0),
            "cores": os.sched_getaffinity(0),
            "limits": [resource.getrlimit(limit) for limit in _LIMITS],
            "umask": umask,
            "control_groups": control_groups.read(),
            "container": os.readlink("/proc/self/ns/mnt"),  # noqa: PTH115
            "variables": {
                name: value for name, value in os.environ.items() if name.startswith(_READ_AT_START)
            },
        }


def _ask_server(address: str, threads: str) -> bytes:
    """Its answer: `STARTED` and then the job's exit status, or nothing if it declines."""
    answer = b""
    try:
        caller = {
            "state": process_state(),
            "environment": dict(os.environ),
            "directory": os.getcwd(),  # noqa: PTH109
            "threads": int(threads),
        }
        with socket.socket(socket.AF_UNIX) as server:
            server.connect(f"\0{address}")
            socket.send_fds(server, [b"."], [0, 1, 2])  # the job gets our standard streams
            server.sendall(marshal.dumps(caller))
            while more := server.recv(64):
                answer += more
    except OSError:
        pass
    return answer


def main(address: str, threads: str) -> None:
    answer = _ask_server(address, threads)
    if not answer:
        os.execv(sys.executable, [sys.executable, "-P", "-m", "naipsd.workflow.runner", threads])
    status = answer.removeprefix(STARTED)
    sys.exit(int(status) if status else "error: the job was killed; did it run out of memory?")


if __name__ == "__main__":
    main(*sys.argv[1:])
