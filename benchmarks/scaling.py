"""Time, memory and disk at ten and a hundred times the simulated demo: python scaling.py [SCRATCH]

It needs 40 GB. The simulated files are kept in SCRATCH, if that is given.
"""

import csv
import sys
import tempfile
from pathlib import Path

from campaigns import Version, simulated


def size_gb(folder: Path, pattern: str = "*") -> float:
    return sum(path.stat().st_size for path in folder.rglob(pattern) if path.is_file()) / 1e9


def measure(kept: Path, out: Path, factor: int) -> dict[str, float]:
    raw = kept / f"simulated-{factor}"
    timed = Version.ours().run(out, simulated(raw, factor))
    with (out / "results" / "counts.csv").open() as table:
        events = [int(row["n_nr"]) + int(row["n_er"]) for row in csv.DictReader(table)]
    figures = {
        "Raw data (GB)": size_gb(raw, "*.bin"),
        "Selected events": sum(events),
        "Largest bin": max(events),
        "Wall time (s)": timed.wall_s,
        "Processor time of the jobs (s)": timed.cpu_s(),
        "Hit files (GB)": size_gb(out / "results" / "hits"),
        "Other files (GB)": size_gb(out) - size_gb(out / "results" / "hits"),
    }
    for rule in sorted(timed.rules):
        memories_mb = [job.peak_memory_mb for job in timed.jobs if job.rule == rule]
        figures[f"`{rule}` (CPU s)"] = timed.cpu_s(rule)
        figures[f"`{rule}`, most memory (MB)"] = max(memories_mb)
    return figures


def main(kept: Path) -> None:
    kept.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=kept) as scratch:
        measure(kept, Path(scratch, "1"), 1)  # compiles the kernels
        tenfold = measure(kept, Path(scratch, "10"), 10)
        hundredfold = measure(kept, Path(scratch, "100"), 100)
    print("| | Tenfold | Hundredfold | Ratio |\n|---|---|---|---|")
    for name, usual in tenfold.items():
        large = hundredfold[name]
        print(f"| {name} | {usual:.7g} | {large:.7g} | {large / max(usual, 0.01):.2f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if sys.argv[1:] else temporary).absolute())
