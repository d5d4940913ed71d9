"""Have the warm server run a job, or failing that run it here: warm_client.py ADDRESS JOB THREADS.

It is started without site-packages, and imports only what it must.
"""

import os
import socket
import sys


def _ask(address: str, name: str, threads: str) -> bytes:
    answer = b""
    try:
        with socket.socket(socket.AF_UNIX) as server:
            server.connect(f"\0{address}")
            socket.send_fds(server, [f"{name} {threads}".encode()], [sys.stderr.fileno()])
            while not answer[-1:].isdigit() and (more := server.recv(64)):
                answer += more
    except OSError:
        pass
    return answer


def main(address: str, name: str, threads: str) -> None:
    match _ask(address, name, threads).split():
        case [_, status]:
            sys.exit(int(status))
        case [_]:
            sys.exit(f"error: job {name} was killed; did it run out of memory?")
    os.execv(sys.executable, [sys.executable, "-m", "naipsd.stages", name, threads])


if __name__ == "__main__":
    main(*sys.argv[1:])
