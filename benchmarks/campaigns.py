"""Simulated campaigns, and timed runs of the workflow on them under this checkout or the first release."""

import json
import os
import resource
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

CHECKOUT, RELEASE = Path(__file__).parents[1], "fe2eacc"


@dataclass(frozen=True)
class Timed:
    """One run of the workflow."""

    wall_s: float
    start_up_s: float  # processor time of all but the forked jobs: Snakemake, imports and launching
    jobs: dict[str, dict[str, float]]  # the cost of each that ran

    def cpu_s(self, *rules: str) -> float:
        """Of these rules, or of the whole run."""
        own = [cost["cpu_s"] for name, cost in self.jobs.items() if not rules or name.split("/")[0] in rules]
        return sum(own) + (0 if rules else self.start_up_s)


@dataclass(frozen=True)
class Version:
    """An installation, and the configuration of its own demo."""

    python: Path
    demo: dict[str, Any]

    @classmethod
    def ours(cls) -> "Version":
        return cls(Path(sys.executable), yaml.safe_load((CHECKOUT / "config" / "config.yaml").read_text()))

    @classmethod
    def released(cls, folder: Path) -> "Version":
        """Installed from git, with the same libraries as ours."""
        python = folder / "bin" / "python"
        if not python.with_name("naipsd").exists():
            subprocess.run([sys.executable, "-m", "venv", folder], check=True)
            pip = [python, "-m", "pip", "install", "--quiet", "--constraint", CHECKOUT / "constraints.txt"]
            subprocess.run([*pip, f"git+{CHECKOUT.as_uri()}@{RELEASE}"], check=True)
        demo = subprocess.check_output(["git", "-C", CHECKOUT, "show", f"{RELEASE}:config/config.yaml"])
        return cls(python, yaml.safe_load(demo))

    def run(self, folder: Path, settings: dict[str, Any], *flags: str, **environment: str) -> Timed:
        """On two cores, with `settings` in place of the demo's sections of those names."""
        folder.mkdir(parents=True, exist_ok=True)
        config = {key: value for key, value in (self.demo | settings).items() if value is not None}
        (folder / "settings.yaml").write_text(yaml.safe_dump(config))
        command = [self.python.with_name("naipsd"), "run", *flags, "--cores", "2", "--directory", folder]
        before, began = resource.getrusage(resource.RUSAGE_CHILDREN), time.time()
        done = subprocess.run(
            [*command, "--configfile", folder / "settings.yaml"],
            capture_output=True,
            env=os.environ | environment,
        )
        wall_s, after = time.time() - began, resource.getrusage(resource.RUSAGE_CHILDREN)
        if done.returncode:
            sys.exit(done.stderr.decode()[-3000:])
        jobs = {name: own["cost"] for name, own in records_of(folder).items() if own["finished"] > began}
        return Timed(wall_s, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, jobs)


def records_of(folder: Path) -> dict[str, dict[str, Any]]:
    records = folder / "results" / "provenance"
    return {
        str(path.relative_to(records))[: -len(".json")]: json.loads(path.read_text())
        for path in records.rglob("*.json")
    }


def simulated(folder: Path, factor: int) -> dict[str, Any]:
    """The settings that read so many times the demo as raw files. They are made unless they are there."""
    ours, sheet = Version.ours(), folder / "files.tsv"
    if not sheet.exists():
        usual, runs = ours.demo["simulation"], CHECKOUT / "config" / "runs.tsv"
        more = usual | {key: factor * count for key, count in usual.items() if key.endswith("_events")}
        ours.run(folder, {"simulation": more, "runs": str(runs)}, "--until", "simulate")
        header, *rows = runs.read_text().splitlines()
        sheet.write_text(
            "\n".join([f"{header}\tfiles", *(f"{row}\tsimulated/{row.split()[0]}/*.bin" for row in rows)])
        )
    return {"simulation": None, "simulated": True, "runs": str(sheet)}


def empty_runs(folder: Path, runs: int) -> dict[str, Any]:
    """The settings of a long beam time with twice the demo's taggers, whose files suit only a dry run."""
    (folder / "raw").mkdir(parents=True, exist_ok=True)
    rows = ["run\tkind\tsource\tfiles"]
    for run in range(runs):
        kind = "calibration\tAm-241" if run < 10 else "untagged\t" if run % 10 == 0 else "beam\t"
        rows.append(f"run{run}\t{kind}\traw/run{run}_*.bin")
        for module in range(2):
            (folder / "raw" / f"run{run}_{module}.bin").write_bytes(bytes(16))
    (folder / "files.tsv").write_text("\n".join(rows))
    channels = Version.ours().demo["channels"]
    channels["taggers"] |= {f"{name}b": own | {"board": 3} for name, own in channels["taggers"].items()}
    return {"simulation": None, "runs": str(folder / "files.tsv"), "channels": channels}
