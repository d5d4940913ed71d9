"""Simulated campaigns, and timed runs of the workflow on them, under this checkout or an earlier release."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

CHECKOUT = Path(__file__).resolve().parents[1]
NAIPSD = [sys.executable, "-c", "from naipsd.cli.main import main; main()"]

Settings = dict[str, Any]


@dataclass(frozen=True)
class JobCost:
    rule: str
    cpu_s: float
    peak_memory_mb: float


@dataclass(frozen=True)
class TimedRun:
    """One run of the workflow, with the jobs that it ran."""

    wall_s: float
    jobs: list[JobCost]

    @property
    def rules(self) -> set[str]:
        return {job.rule for job in self.jobs}

    def cpu_s(self, rule: str | None = None) -> float:
        """The processor time of one rule's jobs, or of all jobs. Snakemake's is not in it."""
        return sum(job.cpu_s for job in self.jobs if rule in (None, job.rule))


def _jobs_finished_since(folder: Path, start_s: float) -> list[JobCost]:
    records = folder / "results" / "provenance"
    jobs = []
    for path in records.rglob("*.json"):
        record = json.loads(path.read_text())
        if record["finished"] > start_s:
            rule = path.relative_to(records).parts[0].removesuffix(".json")
            jobs.append(JobCost(rule, record["cost"]["cpu_s"], record["cost"]["peak_memory_mb"]))
    return jobs


@dataclass(frozen=True)
class Version:
    """A checkout of naipsd. Every version runs on this Python, and so on the same libraries."""

    checkout: Path

    @classmethod
    def ours(cls) -> "Version":
        return cls(CHECKOUT)

    @classmethod
    def released(cls, commit: str, folder: Path) -> "Version":
        """Unpack a commit of this repository into `folder`, unless it is there already."""
        if not folder.exists():
            archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", commit])
            folder.mkdir(parents=True)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return cls(folder)

    @property
    def environment(self) -> dict[str, str]:
        """The variables under which Python imports this version."""
        return os.environ | {"PYTHONPATH": str(self.checkout / "src")}

    @property
    def demo(self) -> Settings:
        """The demo's configuration, usable from any folder."""
        folder = self.checkout / "config"
        config = yaml.safe_load((folder / "config.yaml").read_text())
        config["runs"] = str(folder / config["runs"])
        return config

    def run(self, folder: Path, settings: Settings, *flags: str, **variables: str) -> TimedRun:
        """Run on two cores. `settings` replace the demo's sections of those names, and None removes one."""
        folder.mkdir(parents=True, exist_ok=True)
        config = {key: value for key, value in (self.demo | settings).items() if value is not None}
        config_path = folder / "settings.yaml"
        config_path.write_text(yaml.safe_dump(config))

        command = [*NAIPSD, "run", *flags, "--cores", "2", "--directory", folder, "--configfile", config_path]
        start_s = time.time()
        done = subprocess.run(command, capture_output=True, text=True, env=self.environment | variables)
        wall_s = time.time() - start_s
        if done.returncode:
            sys.exit(done.stdout[-3000:] + done.stderr[-3000:])
        return TimedRun(wall_s, _jobs_finished_since(folder, start_s))


def simulated(folder: Path, factor: int) -> Settings:
    """The settings that read `factor` times the demo as raw files. Those are made unless they are there."""
    sheet = folder / "files.tsv"
    if not sheet.exists():
        ours = Version.ours()
        simulation = ours.demo["simulation"]
        for key in simulation:
            if key.endswith("_events"):
                simulation[key] *= factor
        ours.run(folder, {"simulation": simulation}, "--until", "simulate")

        header, *rows = Path(ours.demo["runs"]).read_text().splitlines()
        lines = [f"{header}\tfiles"]
        for row in rows:
            run = row.split()[0]
            lines.append(f"{row}\tsimulated/{run}/*.bin")
        sheet.write_text("\n".join(lines))
    return {"simulation": None, "simulated": True, "runs": str(sheet)}


def empty_runs(folder: Path, runs: int) -> Settings:
    """The settings of a long beam time with twice the demo's taggers. Its files suit only a dry run."""
    (folder / "raw").mkdir(parents=True, exist_ok=True)
    rows = ["run\tkind\tsource\tfiles"]
    for run in range(runs):
        if run < 10:
            kind_and_source = "calibration\tAm-241"
        elif run % 10 == 0:
            kind_and_source = "untagged\t"
        else:
            kind_and_source = "beam\t"
        rows.append(f"run{run}\t{kind_and_source}\traw/run{run}_*.bin")
        for module in range(2):
            (folder / "raw" / f"run{run}_{module}.bin").write_bytes(bytes(16))
    (folder / "files.tsv").write_text("\n".join(rows))

    channels = Version.ours().demo["channels"]
    for name, tagger in list(channels["taggers"].items()):
        channels["taggers"][f"{name}b"] = tagger | {"board": 3}
    return {"simulation": None, "runs": str(folder / "files.tsv"), "channels": channels}
