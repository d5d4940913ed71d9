"""Input files that the user gives, and no rule makes."""

import hashlib
import time
from pathlib import Path

from snakemake.io import ancient, local

from naipsd.workflow.paths import SCRATCH

_LINKS = SCRATCH / "links"
_PATTERN_CHARACTERS = set("{}<>")  # Snakemake takes them for wildcards and path variables


def _needs_link(path: Path) -> bool:
    """Snakemake also fails a job whose input is dated in the future."""
    if _PATTERN_CHARACTERS & set(str(path)):
        return True
    return path.exists() and path.lstat().st_mtime > time.time()


class OutsideFiles:
    """Gives Snakemake a link in place of a file that it would refuse."""

    def __init__(self) -> None:
        self.true_paths: dict[str, str] = {}  # by the path that Snakemake is given

    def declare(self, path: Path) -> str:
        """For `input:`. The rule must have the file's size and date in its params."""
        link = _LINKS / hashlib.sha256(bytes(path)).hexdigest()[:32]
        # Once there is a link it stays in use, because a changed list of inputs would rerun the job.
        if not link.is_symlink():
            if not _needs_link(path):
                self.true_paths[str(path)] = str(path)
                return local(str(path))
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(path if path.exists() else link.parent.absolute())  # a dry run may lack the file
        self.true_paths[str(link)] = str(path)
        return ancient(local(str(link)))
