"""What the rules are written with."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from snakemake.io import ancient, local

from naipsd.settings.views import Key

# Not `script:`, which cannot share imports between jobs, and reruns whenever the package is reinstalled.
SHELL = "{params.job.command} {threads} > {log:q} 2>&1  # workflow/scripts/"
STAND_INS = "work/dated-ahead"


def run_script(name: str) -> str:
    """For `shell:`. Calls `run(job)` of this file in workflow/scripts/."""
    return SHELL + name


@dataclass(frozen=True)
class Declared:
    """A param that stands for settings or code. Its names may hold `{wildcards}`."""

    names: tuple[str, ...] = ()
    modules: tuple[str, ...] = ()
    when: Callable[[Any], object] | None = None

    def keys(self, wildcards: Any) -> list[Key]:
        if self.when and not self.when(wildcards):
            return []
        # Split first, because a wildcard's value may hold a dot.
        return [tuple(part.format(**wildcards) for part in name.split(".")) for name in self.names]


def settings(*keys: str, when: Callable[[Any], object] | None = None) -> Declared:
    """The dotted keys that the script may read, and whose change reruns it. `*` stands for every name."""
    return Declared(keys, when=when)


def imports(*modules: str) -> Declared:
    """Modules that the script imports by name, where no import statement shows it."""
    return Declared(modules=modules)


def required(files: list[str], what: str) -> list[str] | Callable[[Any], None]:
    """An input without which the rule cannot be asked for."""
    return files or (
        lambda wildcards: sys.exit(f"error: that target needs {what}, and this analysis has none")
    )


def users_file(path: Path, root: Path) -> str:
    """An input from outside, whose size and date the rule has in its params.

    Snakemake fails a job whose input is dated in the future, so a link stands in for such a file. The link is
    used from then on, because a changed list of inputs would rerun the job.
    """
    link = root / STAND_INS / path.relative_to(path.anchor)
    if not link.is_symlink():
        if not path.exists() or path.lstat().st_mtime <= time.time():
            return str(path)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(path)
    return ancient(local(str(link)))


def _size_mb(files: Iterable[str]) -> float:
    """Snakemake's `input.size_mb` takes a third of a large dry run."""
    return sum(map(os.path.getsize, dict.fromkeys(map(str, files)))) / 1e6


def needs(
    memory_mb: int, minutes: int, *, memory_per_input: float = 0.0, minutes_per_gb: float = 1.0
) -> dict[str, Callable[..., int]]:
    """For `resources:`. A fixed part and one that grows with the input; both double with each retry."""

    def mem_mb(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(memory_mb + memory_per_input * _size_mb(input)) * 2 ** (attempt - 1)

    def runtime(wildcards: Any, input: Any, attempt: int) -> int:
        return math.ceil(minutes + minutes_per_gb * _size_mb(input) / 1000) * 2 ** (attempt - 1)

    return {"mem_mb": mem_mb, "runtime": runtime}
