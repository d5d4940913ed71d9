"""A dry run lists every job, opens no data, and is the way to validate a configuration."""

import os
import re
import sys
from pathlib import Path

import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    changed_config,
    command,
    copy_run,
    jobs_of,
    run_workflow,
    scheduled_jobs,
    write_sheet,
)

from naipsd.workflow.directives import needs

SNAKEMAKE = Path(NAIPSD).with_name("snakemake")
NAMED_RULES = {"decode", "cut", "calibrate", "fit_pdfs", "score", "scan_angles", "apply", "report"}
WATCHED_DRY_RUN = """
import atexit, sys
opened = []
sys.addaudithook(lambda event, arguments: opened.append(str(arguments[0])) if event == "open" else None)
heavy = {"uproot", "numba", "scipy", "matplotlib", "sklearn"}
raw = lambda: [path for path in opened if path.endswith(".bin")]
atexit.register(lambda: print("heavy:", heavy & set(sys.modules), "raw:", raw()))
from snakemake.cli import main
main(sys.argv[1:])
"""


def test_it_lists_every_rule_and_only_the_users_runs_without_heavy_imports_or_data(small_campaign, tmp_path):
    flags = [
        "--dry-run",
        "--cores",
        "1",
        "--directory",
        tmp_path,
        "--configfile",
        small_campaign / "config.yaml",
    ]
    listing = command(sys.executable, "-c", WATCHED_DRY_RUN, *flags, cwd=CHECKOUT).stdout
    assert set(re.findall(r"rule (\w+):", listing)) >= NAMED_RULES
    assert set(re.findall(r"logs/decode/(.*)/0.log", listing)) == {"007", "beam.2-b", "am", "cs", "search"}
    assert "simulate:" not in listing
    assert "heavy: set() raw: []" in listing


def test_no_rule_is_a_checkpoint_or_runs_inside_snakemake():
    for path in (CHECKOUT / "workflow" / "rules").iterdir():
        assert not re.search(r"^checkpoint |^\s+(run|script|group):", path.read_text(), re.MULTILINE)


def test_all_problems_come_at_once_without_a_traceback(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "channels:\n  crystal: {A: {channel: 0}}\ncuts:\n  max_asymetry: 1\nfolds: {count: x}\n"
    )
    (tmp_path / "runs.tsv").write_text("run\tkind\tfiles\na\tnr\tnowhere.bin\nb\tere\tconfig.yaml\n")
    flags = ["--dry-run", "--directory", tmp_path / "out", "--configfile", tmp_path / "config.yaml"]
    done = command(SNAKEMAKE, *flags, cwd=CHECKOUT, check=False)
    assert done.returncode != 0
    assert "Traceback" not in done.stdout
    for words in (
        "config.yaml, line 4: cuts.max_asymetry: unknown setting; did you mean 'max_asymmetry'?",
        "config.yaml, line 5: folds.count: ",
        "runs.tsv, line 2: files: no file matches",
        "runs.tsv, line 3: kind: unknown value 'ere'; did you mean 'er'?",
    ):
        assert words in done.stdout


def test_the_files_of_init_validate_without_raw_files_and_are_never_overwritten(tmp_path):
    command(NAIPSD, "init", "my analysis", cwd=tmp_path)
    config = tmp_path / "my analysis" / "config.yaml"
    assert "decode/beam01/0" in scheduled_jobs(config, tmp_path, "--without-raw-files")
    assert "no file matches" in run_workflow(config, tmp_path, "--dry-run", check=False).stdout
    refused = run_workflow(config, tmp_path, "--config", "check_raw_files=false", check=False)
    assert refused.returncode != 0
    assert "only suits a dry run" in refused.stdout
    config.write_text("mine")
    assert "already exists" in command(NAIPSD, "init", config.parent, check=False).stdout
    assert config.read_text() == "mine"


def test_cluster_jobs_get_the_sites_account_and_their_own_memory_and_time(small_campaign, tmp_path):
    site = tmp_path / "site"
    site.mkdir()
    (site / "config.yaml").write_text("default-resources: {slurm_account: sabre, slurm_partition: physics}\n")
    config = changed_config(small_campaign, tmp_path, {"performance": {"local_below_mb": 0}})
    flags = ["--slurm", "--dry-run", "--configfile", config, "--directory", tmp_path]
    listing = command(NAIPSD, "run", *flags, env=os.environ | {"SNAKEMAKE_PROFILE": str(site)}).stdout
    resources = re.findall(r"^\s+resources: (.*)", listing, re.MULTILINE)[:-1]  # the last is the target's
    assert len(resources) > 30
    for line in resources:
        assert all(
            part in line for part in ("slurm_account=sabre", "slurm_partition=physics", "mem_mb=", "runtime=")
        )


@pytest.mark.parametrize(
    "job", ["decode/am/0", "calibrate", "cut/010", "gather/12-24", "train/12-24/svm", "apply/search"]
)
def test_a_fingerprint_covers_all_the_code_that_a_job_loads(small_run, tmp_path, job):
    out = copy_run(small_run, tmp_path / "out")
    with jobs_of(out) as jobs:
        described = jobs[job]
    described.write(tmp_path / "job.json")
    script = (
        "import sys, pathlib, naipsd.stages.runner as runner; runner.set_up_process(); "
        "job = runner.Job.read(pathlib.Path(sys.argv[1])); before = set(sys.modules); runner.run_job(job); "
        "print(*(name for name in set(sys.modules) - before if not hasattr(sys.modules[name], '__path__')))"
    )
    printed = command(sys.executable, "-c", script, tmp_path / "job.json", cwd=out).stdout
    loaded = {name for name in printed.split() if name.startswith("naipsd.")}
    assert len(loaded) > 5
    assert loaded - set(described.libraries) == set()


def test_memory_and_time_grow_with_the_input_and_with_each_retry(tmp_path):
    def asked(size_mb, attempt):
        given = [tmp_path / "sparse"]
        with given[0].open("wb") as file:
            file.truncate(size_mb * 10**6)
        return [resource(None, given, attempt) for resource in needs(1000, 10, memory_per_input=2).values()]

    assert asked(0, 1) == [1000, 10]
    assert asked(5000, 1) == [11_000, 15]
    assert asked(5000, 3) == [44_000, 60]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--dry-run", "--configfiles", "change.yaml"], "logs/gather/5-9.log"),
        (["--dry-run", "--config", "runs=other.tsv"], "logs/decode/late/0.log"),
        (["change.yaml"], "put --configfile before each"),
        (["--config", "cuts.max_asymmetry=0.4"], "write --config 'cuts={max_asymmetry: ...}'"),
        (["--config", "runs=other.tsv", "--until", "apply"], "it takes a run of kind untagged"),
    ],
)
def test_overrides_as_people_type_them(small_campaign, tmp_path, arguments, words):
    (tmp_path / "change.yaml").write_text("energy_bins_kev: [5, 9]")
    runs = {"late": ("beam", ""), "am": ("calibration", "Am-241")}
    write_sheet(tmp_path / "other.tsv", runs, f"{small_campaign}/raw files/{{run}}-*.bin")
    flags = ["--configfile", small_campaign / "config.yaml", "--directory", "out", *arguments]
    printed = command(NAIPSD, "run", *flags, cwd=tmp_path, check=False).stdout
    assert words in printed
    assert "Traceback" not in printed
