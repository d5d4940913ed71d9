"""How a job starts: forked from the warm server on this machine, and afresh on a cluster node."""

import socket
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path


class Launcher:
    """`command` is followed by the job's name and threads."""

    def __init__(self, warm: bool) -> None:
        # An abstract socket, which only Linux has, leaves no file behind and is not on the network.
        self._address = f"naipsd-{uuid.uuid4().hex}" if warm and sys.platform == "linux" else None
        self._server: subprocess.Popen[bytes] | None = None
        self.command = [sys.executable, "-m", "naipsd.stages"]
        if self._address:
            self.command = [
                sys.executable,
                "-IS",
                str(Path(__file__).with_name("warm_client.py")),
                self._address,
            ]

    def start(self) -> None:
        if self._address:
            with (
                suppress(OSError),
                socket.socket(socket.AF_UNIX) as listener,
            ):  # without it, jobs start afresh
                listener.bind(f"\0{self._address}")
                listener.listen(socket.SOMAXCONN)
                server = [sys.executable, "-m", "naipsd.stages.warm_server", str(listener.fileno())]
                self._server = subprocess.Popen(server, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])

    def stop(self) -> None:
        if self._server:
            self._server.communicate()
