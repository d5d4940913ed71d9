"""What a user waits for, beside the first release on the same simulated files: python waiting.py [SCRATCH]"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from campaigns import RELEASE, Timed, Version, empty_runs, simulated

ASYMMETRIES = {1: (0.45, 0.55), 10: (0.45,)}  # by size; the quicker change counts
DRY_RUNS = 2000


def measure(
    versions: dict[str, Version], scratch: Path, sizes: dict[int, dict]
) -> dict[str, dict[str, Timed]]:
    """The versions take turns, since a shared machine's speed drifts. The caches start empty."""
    timed: dict[str, dict[str, Timed]] = {name: {} for name in versions}

    def in_turn(what: str, folder: str, settings: dict) -> None:
        for name, version in versions.items():
            caches = {key: str(scratch / name / key) for key in ("NUMBA_CACHE_DIR", "MPLCONFIGDIR")}
            run = version.run(scratch / name / folder, settings, **caches)
            timed[name][what] = min(run, timed[name].get(what, run), key=lambda own: own.wall_s)

    in_turn("installed", "installed", sizes[1])
    for factor, settings in sizes.items():
        in_turn(f"first {factor}", str(factor), settings)
        for asymmetry in ASYMMETRIES[factor]:
            in_turn(f"cut {factor}", str(factor), settings | {"cuts": {"max_asymmetry": asymmetry}})
    return timed


def figures(version: Version, folder: Path, timed: dict[str, Timed]) -> dict[tuple[str, float | None], float]:
    """By name and by the ratio to reach."""
    script = Path(__file__).with_name("single_event.py")
    scoring = json.loads(subprocess.check_output([version.python, script, folder / "1"]))
    return {
        ("Whole analysis, demo (s)", None): timed["first 1"].wall_s,
        ("Whole analysis, tenfold (s)", None): timed["first 10"].wall_s,
        ("`cuts.max_asymmetry` changed, to the new report, demo (s)", 0.5): timed["cut 1"].wall_s,
        ("The same, tenfold (s)", 0.5): timed["cut 10"].wall_s,
        ("Angle scans, tenfold (CPU s)", 0.1): timed["first 10"].cpu_s("scan_angles"),
        ("Figures and report, demo (CPU s)", 0.5): timed["first 1"].cpu_s("draw", "report"),
        ("`Model.score`, one event at a time (µs)", 1 / 3): scoring["single_us"],
        ("`Model.score`, in a batch (µs an event)", None): scoring["batch_us"],
        ("First run after installing (s)", None): timed["installed"].wall_s,
        ("That over a later one", None): timed["installed"].wall_s / timed["first 1"].wall_s,
    }


def print_profile(runs: dict[str, Timed]) -> None:
    rules = {name.split("/")[0] for timed in runs.values() for name in timed.jobs}
    print(f"\n| CPU s after the change of cut | {' | '.join(runs)} |\n|{'---|' * (len(runs) + 1)}")
    print(f"| Start-up | {' | '.join(f'{timed.start_up_s:.1f}' for timed in runs.values())} |")
    for rule in sorted(rules, key=lambda rule: -sum(timed.cpu_s(rule) for timed in runs.values())):
        print(f"| `{rule}` | {' | '.join(f'{timed.cpu_s(rule):.1f}' for timed in runs.values())} |")


def main(kept: Path, scratch: Path) -> None:
    sizes = {factor: simulated(kept / f"simulated-{factor}", factor) for factor in (1, 10)}
    versions = {RELEASE: Version.released(kept / "release"), "ours": Version.ours()}
    timed = measure(versions, scratch, sizes)
    before, now = (figures(version, scratch / name, timed[name]) for name, version in versions.items())
    print(f"| Work | {RELEASE} | Ours | Ratio | Aim |\n|---|---|---|---|---|")
    for (work, aim), ours in now.items():
        theirs = before[work, aim]
        verdict = f"{aim:.2g}{'' if ours <= aim * theirs else ', missed'}" if aim else ""
        print(f"| {work} | {theirs:.4g} | {ours:.4g} | {ours / theirs:.2f} | {verdict} |")
    print_profile(
        {f"{name}, {factor}x": own[f"cut {factor}"] for factor in sizes for name, own in timed.items()}
    )
    dry = Version.ours().run(scratch / "dry", empty_runs(scratch / "dry", DRY_RUNS), "--dry-run")
    print(f"\nA dry run of {DRY_RUNS:,} runs and 14 taggers takes {dry.wall_s:.1f} s.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(sys.argv[1] if sys.argv[1:] else temporary).absolute(), Path(temporary))
