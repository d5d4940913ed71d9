"""What a user waits for: the demo, and a change of cut, side by side with an earlier release."""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from campaigns import Settings, TimedRun, Version, empty_runs, simulated

RELEASE = "035ff33"
CUT_CHANGE = {"cuts": {"max_asymmetry": 0.45}}
DRY_RUN_RUNS = 2000


class Comparer:
    """Runs the same work under each version in turn, because a shared machine's speed drifts."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        self.versions = {RELEASE: Version.released(RELEASE, scratch / "checkout"), "ours": Version.ours()}
        self.quickest: dict[str, dict[str, TimedRun]] = defaultdict(dict)  # by work, then by version

    def _caches(self, version: str) -> dict[str, str]:
        return {
            "NUMBA_CACHE_DIR": str(self.scratch / version / "kernels"),
            "MPLCONFIGDIR": str(self.scratch / version / "fonts"),
        }

    def has_compiled(self) -> bool:
        return all((self.scratch / version / "kernels").exists() for version in self.versions)

    def time(self, work: str, folder: str, settings: Settings, *, fresh: bool) -> None:
        """Run the workflow, and keep the time if it is the least so far. `fresh` empties the folder first."""
        for name, version in self.versions.items():
            out = self.scratch / name / folder
            if fresh and out.exists():
                shutil.rmtree(out)
            run = version.run(out, settings, **self._caches(name))
            print(f"{work}, {name}: {run.wall_s:.1f} s", file=sys.stderr)
            earlier = self.quickest[work].get(name)
            if earlier is None or run.wall_s < earlier.wall_s:
                self.quickest[work][name] = run

    def scoring_us(self, name: str) -> dict[str, float]:
        """What single_event.py measures on this version's demo."""
        command = [sys.executable, Path(__file__).with_name("single_event.py"), self.scratch / name / "demo"]
        variables = self.versions[name].environment | self._caches(name)
        return json.loads(subprocess.check_output(command, env=variables))


def print_comparison(work: str, released: float, ours: float) -> None:
    print(f"| {work} | {released:.4g} | {ours:.4g} | {ours / released:.2f} |")


def print_profile(work: str, runs: dict[str, TimedRun]) -> None:
    """The processor time of each rule, the costliest first."""
    released = runs[RELEASE]
    ours = runs["ours"]
    print(f"\n| {work}: processor time (s) | {RELEASE} | Ours |\n|---|---|---|")
    print(f"| All jobs | {released.cpu_s():.1f} | {ours.cpu_s():.1f} |")
    for rule in sorted(released.rules | ours.rules, key=ours.cpu_s, reverse=True):
        print(f"| `{rule}` | {released.cpu_s(rule):.1f} | {ours.cpu_s(rule):.1f} |")


def main(scratch: Path, repeats: int, full: bool) -> None:
    comparer = Comparer(scratch)
    if not comparer.has_compiled():
        comparer.time("First demo after installing", "demo", {}, fresh=True)
    for _ in range(repeats):
        comparer.time("Demo", "demo", {}, fresh=True)
        comparer.time("Demo, cut changed", "demo", CUT_CHANGE, fresh=False)
    if full:
        tenfold = simulated(scratch / "simulated-10", 10)
        comparer.time("Tenfold, without simulating", "tenfold", tenfold, fresh=True)
        comparer.time("Tenfold, cut changed", "tenfold", tenfold | CUT_CHANGE, fresh=False)

    print(f"| Work | {RELEASE} | Ours | Ratio |\n|---|---|---|---|")
    for work, runs in comparer.quickest.items():
        print_comparison(f"{work} (s)", runs[RELEASE].wall_s, runs["ours"].wall_s)
    if full:
        released = comparer.scoring_us(RELEASE)
        ours = comparer.scoring_us("ours")
        print_comparison("`Model.score`, one event at a time (µs)", released["single_us"], ours["single_us"])
        print_comparison("`Model.score`, in a batch (µs an event)", released["batch_us"], ours["batch_us"])
        settings = empty_runs(scratch / "dry", DRY_RUN_RUNS)
        dry_run = Version.ours().run(scratch / "dry", settings, "--dry-run")
        print(f"\nA dry run of {DRY_RUN_RUNS:,} runs and 14 taggers takes {dry_run.wall_s:.1f} s.")
    for work, runs in comparer.quickest.items():
        print_profile(work, runs)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "scratch", nargs="?", help="a folder that keeps the kernels and raw files for next time"
    )
    parser.add_argument("--repeats", type=int, default=2, help="of the demo; the quickest counts")
    parser.add_argument("--full", action="store_true", help="add the tenfold demo, Model.score and a dry run")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(arguments.scratch or temporary).absolute(), arguments.repeats, arguments.full)
