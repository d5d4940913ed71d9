"""The workflow's own files, below the output directory. Those of each step stand in its rule."""

import os
from contextlib import suppress
from pathlib import Path

# The analysis that the last run worked on, for `naipsd compare`, `naipsd show` and a job run by hand.
SNAPSHOT = "work/analysis.json"
# A job's name, such as cut/LS0, is the path of its record below this folder.
RECORDS = "results/provenance"
# The runs of kind nr and er are cut together under this name, which no tagger can have.
WHOLE_RUNS = "_labelled_runs"
# What serves only while Snakemake runs. It is in Snakemake's working directory, also for a module.
SCRATCH = Path(".snakemake/naipsd")


def bin_name(low_kev: float, high_kev: float) -> str:
    return f"{low_kev:.12g}-{high_kev:.12g}"


def find_writable_cache(directory: Path) -> None:
    """Snakemake and Matplotlib need one, and the home folder may be read-only."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "snakemake"
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):
        os.environ["XDG_CACHE_HOME"] = str(directory / "work" / "cache")
