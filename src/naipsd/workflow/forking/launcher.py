"""How a job starts: forked from the server, or afresh."""

import socket
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path

# With -P, a random.py in the output directory cannot take the place of Python's.
_RUN_MODULE = [sys.executable, "-P", "-m"]
_CLIENT = Path(__file__).with_name("client.py")

_servers: dict[str, subprocess.Popen[bytes]] = {}  # at most one, by its address


def start_server() -> None:
    """On an abstract socket, which leaves no file behind and is not on the network. Only Linux has those."""
    if _servers or sys.platform != "linux":
        return
    address = f"naipsd-{uuid.uuid4().hex}"
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:  # without it, jobs start afresh
        listener.bind(f"\0{address}")
        listener.listen(socket.SOMAXCONN)
        server = [*_RUN_MODULE, "naipsd.workflow.forking.server", str(listener.fileno())]
        _servers[address] = subprocess.Popen(server, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])


def stop_server() -> None:
    while _servers:
        _, server = _servers.popitem()
        server.kill()  # it may be in the middle of an import
        server.communicate()


def command(*, forked: bool) -> list[str]:
    """It takes the job's threads as its last argument, and the job's description as its standard input."""
    if forked and _servers:
        (address,) = _servers
        return [sys.executable, "-IS", str(_CLIENT), address]  # without site-packages it starts at once
    return [*_RUN_MODULE, "naipsd.workflow.runner"]
