"""How a job starts: forked from the warm server on this machine, and afresh on a cluster node."""

import atexit
import socket
import subprocess
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

# With -P, a random.py in the output directory cannot take the place of Python's.
_MODULE = [sys.executable, "-P", "-m"]


@cache
def server() -> str:
    """An abstract socket, which only Linux has, leaves no file behind and is not on the network."""
    address = f"naipsd-{uuid.uuid4().hex}"
    with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:  # without it, jobs start afresh
        listener.bind(f"\0{address}")
        listener.listen(socket.SOMAXCONN)
        server = [*_MODULE, "naipsd.stages.warm_server", str(listener.fileno())]
        process = subprocess.Popen(server, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])
        atexit.register(process.communicate)
        atexit.register(process.kill)  # first, for it may be in the middle of an import
    return address


def command(description: Path, *, warm: bool) -> list[str]:
    """To be followed by the job's threads."""
    if warm and sys.platform == "linux":
        return [
            sys.executable,
            "-IS",
            str(Path(__file__).with_name("warm_client.py")),
            server(),
            str(description),
        ]
    return [*_MODULE, "naipsd.stages.runner", str(description)]
