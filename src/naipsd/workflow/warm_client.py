"""Have the warm server run a job, or failing that run it here: warm_client.py ADDRESS JOB_FILE THREADS.

It is started without site-packages, and imports only what it must.
"""

import os
import socket
import sys


def _ask(address: str, description: str, threads: str) -> bytes:
    answer = b""
    try:
        with socket.socket(socket.AF_UNIX) as server:
            server.connect(f"\0{address}")
            request = f"{threads} {os.path.abspath(description)}"  # noqa: PTH100
            socket.send_fds(server, [os.fsencode(request)], [sys.stderr.fileno()])
            while not answer[-1:].isdigit() and (more := server.recv(64)):
                answer += more
    except OSError:
        pass
    return answer


def main(address: str, description: str, threads: str) -> None:
    match _ask(address, description, threads).split():
        case [_, status]:
            sys.exit(int(status))
        case [_]:
            sys.exit("error: the job was killed; did it run out of memory?")
    os.execv(sys.executable, [sys.executable, "-P", "-m", "naipsd.stages.runner", description, threads])


if __name__ == "__main__":
    main(*sys.argv[1:])
