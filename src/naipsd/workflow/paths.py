"""The workflow's own files, below the output directory. Those of each step stand in its rule."""

import os
from contextlib import suppress
from pathlib import Path

# The analysis as it stood when the run began. Cluster jobs read this, so the user's files can be edited.
SNAPSHOT = "work/analysis.json"
# Snakemake cannot read a configuration saved as UTF-16, so `naipsd run` hands it one naming the real ones.
POINTER = "work/configfiles.json"
POINTER_KEY, WITHOUT_RAW_FILES_KEY = "naipsd_configfiles", "naipsd_without_raw_files"
SNAPSHOT_KEY = "naipsd_from_snapshot"
# Each job has its name, such as cut/LS0, in these three.
JOBS, RECORDS, LOGS = "work/jobs", "results/provenance", "logs"
# The runs of kind nr and er are cut together under this name, which no tagger can have.
WHOLE_RUNS = "_labelled_runs"


def bin_name(low_kev: float, high_kev: float) -> str:
    return f"{low_kev:.12g}-{high_kev:.12g}"


def has_writable_cache() -> bool:
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "snakemake"
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    return os.access(cache, os.W_OK)


def find_writable_cache(directory: Path) -> None:
    """Snakemake and Matplotlib need one, and the home folder may be read-only."""
    if not has_writable_cache():
        os.environ["XDG_CACHE_HOME"] = str(directory / "work" / "cache")
