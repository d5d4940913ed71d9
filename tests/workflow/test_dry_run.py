"""A dry run lists every job, opens no data, and is the way to validate a configuration."""

import json
import os
import re
import sys
from pathlib import Path

import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    SNAKEMAKE,
    changed_config,
    command,
    copy_run,
    dry_run,
    run_workflow,
    scheduled_jobs,
    session_of,
    write_sheet,
)

from naipsd.workflow.fingerprints import imported_by, reader_modules
from naipsd.workflow.resources import resources_for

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


WATCHED_JOB = """
import json, sys
from naipsd.workflow import runner
runner.set_up_process()
opened, before = [], set(sys.modules)
sys.addaudithook(lambda event, arguments: opened.append(str(arguments[0])) if event == "open" else None)
assert runner.main(json.loads(sys.argv[1]), 1) == 0
modules = [name for name in set(sys.modules) - before if not hasattr(sys.modules[name], "__path__")]
print(json.dumps({"modules": modules, "opened": opened}))
"""


@pytest.mark.parametrize(
    "name",
    [
        "decode/am/0",
        "calibrate",
        "cut/010",
        "gather/12-24",
        "train/12-24/svm",
        "apply/search",
        "draw/search",
        "report",
    ],
)
def test_a_rule_declares_all_the_code_and_files_that_its_job_reads(small_run, tmp_path, name):
    out = copy_run(small_run, tmp_path / "out")
    with session_of(out) as session:
        job = session.jobs[name]
    request = {"directory": "", "analysis": str(out / "work" / "analysis.json"), "job": job.description()}
    printed = command(sys.executable, "-c", WATCHED_JOB, json.dumps(request), cwd=out).stdout
    seen = json.loads(printed.splitlines()[-1])

    loaded = {module for module in seen["modules"] if module.startswith("naipsd.")}
    assert len(loaded) > 5
    undeclared = loaded - set(imported_by(Path(job.script), tuple(job.imports)))
    if job.rule == "decode":  # the registry imports the readers that are not in use too
        undeclared -= set(imported_by(Path(job.script), tuple(reader_modules(None))))
    assert undeclared == set()

    declared = [path for paths in job.inputs.values() for path in paths] + list(job.outputs.values())
    declared += [f"results/provenance/{earlier}.json" for earlier in job.upstream]
    opened = {path.removeprefix(f"{out}/") for path in seen["opened"] if ".partial-" not in path}
    read = {path for path in opened if path.startswith(("results/", "work/"))}
    assert read
    assert {path for path in read if not path.startswith(tuple(declared))} <= {
        "work/analysis.json",
        "work/job-started",
    }


def test_memory_and_time_grow_with_the_input_and_with_each_retry():
    def asked(size_mb, attempt):
        resources = resources_for(lambda _: size_mb, 1000, 10, memory_per_input=2)
        return [resources[name](None, [], attempt) for name in ("mem_mb", "runtime")]

    assert asked(0, 1) == [1000, 10]
    assert asked(5000, 1) == [11_000, 15]
    assert asked(5000, 3) == [44_000, 60]


def test_a_group_asks_for_the_time_of_all_its_jobs_and_no_default_replaces_our_memory(
    small_campaign, tmp_path
):
    """The stand-in for sbatch notes what it is asked for, and refuses."""
    config = changed_config(small_campaign, tmp_path, {"performance": {"local_below_mb": 0}})
    listing = dry_run(
        config, tmp_path, "results/hits/am/part0.root", "--default-resources", "mem_mb_per_cpu=100"
    )
    (resources,) = re.findall(r"^ +resources: .*", listing, re.MULTILINE)
    assert "mem_mb=1000" in resources
    assert "mem_mb_per_cpu" not in resources

    model = {"model": str(CHECKOUT / "tests/released/version-2/model.root")}
    config = changed_config(small_campaign, tmp_path, model, {"search": ("untagged", "")})
    config.write_text(config.read_text() + "performance: {local_below_mb: 0}\n")
    flags = ["results/applied/search.root", "--executor", "cluster-generic", "--jobs", "1"]
    flags += ["--groups", "decode=run", "survey=run", "monitor=run", "apply=run"]
    flags += [
        "--cluster-generic-submit-cmd",
        f"echo {{resources.mem_mb}} {{resources.runtime}} > {tmp_path}/asked; false",
    ]
    run_workflow(config, tmp_path / "out", *flags, check=False)
    memory_mb, minutes = map(int, (tmp_path / "asked").read_text().split())
    assert memory_mb >= 1500  # of apply
    assert minutes >= 30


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
