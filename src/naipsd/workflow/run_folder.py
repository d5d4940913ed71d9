"""A folder for each call of Snakemake, which no other call writes to and which goes when the call ends.

It holds the configuration as it stood when the call began. Jobs read that, so the user's files can be edited
meanwhile. A folder that outlives its process shows that a run was killed.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from naipsd.workflow.paths import SCRATCH

VARIABLE = "NAIPSD_RUN_FOLDER"  # tells a cluster job where it is
_RUNS = SCRATCH / "runs"
_BEGAN = "began"
_USES_CLUSTER = "uses-cluster"
JOB_STARTED = "job-started"  # a job leaves this file, and so proves that its run holds Snakemake's lock


def _name_prefix() -> str:
    return f"{socket.gethostname()}@{os.getpid()}@"


class RunFolder:
    """Its name is the host, the process and a random part."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def create(cls) -> "RunFolder":
        _RUNS.mkdir(parents=True, exist_ok=True)
        path = Path(tempfile.mkdtemp(prefix=_name_prefix(), dir=_RUNS)).absolute()
        shutil.copymode(_RUNS, path)  # in a group's folder, another member may have to clear it
        (path / _BEGAN).touch()
        os.environ[VARIABLE] = str(_RUNS / path.name)
        return cls(path)

    @classmethod
    def of_submitter(cls) -> "RunFolder | None":
        """For a cluster job: that of the run which submitted it, unless that run has ended."""
        path = os.environ.get(VARIABLE)
        return cls(Path(path).absolute()) if path and Path(path).is_dir() else None

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def note_cluster(self) -> None:
        (self.path / _USES_CLUSTER).touch()

    @property
    def began(self) -> float:
        """By the file system's clock, which on a cluster need not be this machine's."""
        return (self.path / _BEGAN).stat().st_mtime

    @property
    def uses_cluster(self) -> bool:
        return (self.path / _USES_CLUSTER).exists()

    @property
    def has_started_jobs(self) -> bool:
        return (self.path / JOB_STARTED).exists()

    @property
    def is_of_this_process(self) -> bool:
        return self.path.name.startswith(_name_prefix())

    @property
    def is_abandoned(self) -> bool:
        """Whether its process is gone. Only the same host can tell."""
        host, process, _ = self.path.name.rsplit("@", 2)
        if host != socket.gethostname():
            return False
        try:
            os.kill(int(process), 0)  # signal 0 only asks whether it exists
        except OSError as error:
            return isinstance(error, ProcessLookupError)
        return False


def _unlock() -> None:
    """`snakemake --unlock`, on an empty workflow."""
    with tempfile.NamedTemporaryFile(suffix=".smk") as empty:
        command = [sys.executable, "-P", "-m", "snakemake", "--unlock", "--snakefile", empty.name]
        subprocess.run([*command, "--cores", "1"], capture_output=True, check=False)


def clear_after_killed_runs() -> None:
    """Lift the lock of a local run that was killed. Any other lock is left to the user and --unlock."""
    folders = [RunFolder(path) for path in _RUNS.glob("*@*@*")]
    killed = [folder for folder in folders if folder.is_abandoned]
    if any(folder.uses_cluster for folder in killed):
        print(
            "warning: a run that was killed may have jobs on the cluster that will still write here. "
            "Cancel them or let them end, and then run once with --unlock",
            file=sys.stderr,
        )
    elif len(killed) < len(folders):
        return  # the lock may be that of a run which lives
    elif killed:
        _unlock()
    for folder in killed:
        folder.remove()
