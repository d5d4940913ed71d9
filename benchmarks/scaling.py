"""The whole workflow on two cores, on the simulated demo and on ten times as much."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import yaml

from naipsd.core.bundled import SHARE
from naipsd.settings.load import load_analysis
from naipsd.workflow import launcher

DEMO = SHARE / "config" / "config.yaml"
STREAMING_JOBS = ("decode/beam01/0", "features/beam01/0", "events/beam01", "collect/beam01", "apply/mixture")


def workflow(folder: Path, changes: dict, *flags: str) -> tuple[float, float]:
    """Wall time, and the processor time of all but the forked jobs: Snakemake, imports and launching."""
    (folder / "changes.yaml").write_text(yaml.safe_dump(changes))
    command = [Path(sys.executable).with_name("naipsd"), "run", *flags, "--cores", "2", "--directory", folder]
    command += ["--configfile", DEMO, "--configfile", folder / "changes.yaml"]
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True)
    wall_s, after = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    return wall_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def costs(folder: Path) -> dict[str, dict[str, float]]:
    records = folder / "results" / "provenance"
    return {
        str(path.relative_to(records))[: -len(".json")]: json.loads(path.read_text())["cost"]
        for path in records.rglob("*.json")
    }


def size_mb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def measure(folder: Path, factor: int) -> dict[str, float]:
    usual = load_analysis([DEMO]).config.simulation
    changes = {
        "simulation": {
            key: factor * getattr(usual, key) for key in ("beam_events", "source_events", "crystal_events")
        }
    }
    simulate_s, _ = workflow(folder, changes, "--until", "simulate")
    first_s, overhead_s = workflow(folder, changes)
    jobs = costs(folder)
    by_rule = Counter()
    for name, cost in jobs.items():
        by_rule[name.partition("/")[0]] += cost["cpu_s"] - cost["import_cpu_s"]
        overhead_s += cost["import_cpu_s"]
    work_s = by_rule.total() - by_rule["simulate"]
    one_cut = changes | {"cuts": {"taggers": {"LS3": {"min_charge": 1500}}}}
    other_cut = changes | {"cuts": {"taggers": {"LS3": {"min_charge": 1400}}}}
    figures = {
        "Raw data (MB)": size_mb(folder / "simulated"),
        "Hit files (MB)": size_mb(folder / "results" / "hits"),
        "Other files (MB)": size_mb(folder / "results")
        + size_mb(folder / "work")
        - size_mb(folder / "results" / "hits"),
        "Simulating, wall time (s)": simulate_s,
        "Analysis, wall time (s)": first_s,
        "One pair's cut changed: to the cut flow (s)": workflow(
            folder, other_cut, "--until", "tabulate_cuts"
        )[0],
        "One pair's cut changed: to the report (s)": workflow(folder, one_cut)[0],
        "Start-up: Snakemake, imports, launching (CPU s)": overhead_s,
        "Start-up, share of the analysis (%)": 100 * overhead_s / (overhead_s + work_s),
        "Most memory of any job (MB)": max(cost["peak_memory_mb"] for cost in jobs.values()),
    }
    for name in STREAMING_JOBS:  # afresh, as on a cluster, so that no shared library pads the figure
        afresh = launcher.command(folder / "work" / "jobs" / f"{name}.json", warm=False)
        subprocess.run([*afresh, "1"], check=True, capture_output=True)
        figures[f"Memory of `{name.partition('/')[0]}` (MB)"] = costs(folder)[name]["peak_memory_mb"]
    return figures | {f"`{rule}` (CPU s)": seconds for rule, seconds in by_rule.most_common()}


def main() -> None:
    results = []
    with tempfile.TemporaryDirectory() as scratch:
        workflow(Path(scratch), {"simulation": {"beam_events": 6000}})  # compiles the kernels, if need be
    for factor in (1, 10):
        with tempfile.TemporaryDirectory() as scratch:
            results.append(measure(Path(scratch), factor))
    print("| | Demo | Tenfold | Ratio |\n|---|---|---|---|")
    for name, usual in results[0].items():
        print(
            f"| {name} | {usual:.1f} | {results[1][name]:.1f} | {results[1][name] / max(usual, 0.01):.2f} |"
        )


if __name__ == "__main__":
    main()
