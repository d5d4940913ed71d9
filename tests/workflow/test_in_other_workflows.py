"""As a module and by `include:`, with the Snakefiles that the manual shows; and a step added as it says."""

import csv
import re
import shutil

import pytest
from workflows import (
    CHECKOUT,
    NAIPSD,
    SMALL_CONFIG,
    SNAKEMAKE,
    SPARE_RUNS,
    command,
    copy_checkout,
    copy_run,
    read_csv,
    read_events,
    run_jobs,
    write_config,
    write_sheet,
)

import naipsd
from naipsd.workflow.records import read_record

SHARED = {
    "runs": "runs.tsv",
    "simulated": True,
    "digitiser": SMALL_CONFIG["digitiser"],
    "calibration": {"light_yield_pe_per_kev": 1.5},
    "methods": ["lnmt"],
    "energy_bins_kev": [10, 40],
}
# Each PMT of the small campaign passes for a crystal.
CRYSTALS = {
    name: {"PMT": pmt}
    for name, pmt in zip(("X1", "X2"), SMALL_CONFIG["channels"]["crystal"].values(), strict=True)
}

UNHASHABLE_INPUT = """
class Unhashable:
    __hash__ = None

    def __call__(self, wildcards):
        return "X1/results/auc.csv"

rule mine:
    input: Unhashable()
"""


def examples(page, language):
    return re.findall(f"```{language}\n(.*?)```", (CHECKOUT / "docs" / page).read_text(), re.DOTALL)


MODULES, INCLUDE = examples("other-workflows.md", "snakemake")


@pytest.fixture
def parent(small_campaign, tmp_path):
    runs = {name: SPARE_RUNS[name] for name in ("neutrons", "gammas")}
    write_sheet(tmp_path / "runs.tsv", runs, f"{small_campaign}/raw files/{{run}}-*.bin")
    write_config(tmp_path / "config.yaml", {"crystals": CRYSTALS, "naipsd": SHARED})
    (tmp_path / "Snakefile").write_text(MODULES)
    return tmp_path


def snakemake(folder, *flags, **options):
    return command(SNAKEMAKE, *flags, "--cores", "2", cwd=folder, **options).stdout


def logs(listing):
    return set(re.findall(r"^\s+log: (.+)\.log$", listing, re.MULTILINE))


def test_each_module_plans_its_own_configuration_under_its_prefix(parent):
    with (parent / "Snakefile").open("a") as file:
        file.write("use rule cut from X2 as X2_cut with:\n    resources: mem_mb=4321\n")
    listing = snakemake(parent, "--dry-run")
    assert {f"{crystal}/logs/decode/{run}/0" for crystal in CRYSTALS for run in ("neutrons", "gammas")} == {
        log for log in logs(listing) if "decode" in log
    }
    assert listing.count("mem_mb=4321") == 1
    assert "X2/results/provenance/cut/_labelled_runs.json" in listing
    assert not (parent / "work").exists()


def test_a_module_plans_its_figures_and_report(parent):
    assert {"X1/logs/draw/selection", "X1/logs/report"} <= logs(snakemake(parent, "X1_all", "--dry-run"))


def test_a_parents_input_may_be_any_callable(parent):
    with (parent / "Snakefile").open("a") as file:
        file.write(UNHASHABLE_INPUT)
    assert "X1/logs/evaluate" in logs(snakemake(parent, "mine", "--dry-run"))


@pytest.mark.parametrize(
    ("edited", "old", "new", "words"),
    [
        ("Snakefile", f'version="{naipsd.__version__}"', 'version="9.9"', "is the Snakefile of naipsd 9.9"),
        ("src/naipsd/core/limits.py", "\n", "\nedited = 1\n", "the code beside it is not that installed"),
    ],
)
def test_a_module_of_another_version_is_refused(parent, edited, old, new, words):
    copy_checkout(parent / "pinned")
    path = parent / "pinned" / edited
    path.write_text(path.read_text().replace(old, new, 1))
    (parent / "Snakefile").write_text(MODULES.replace("naipsd.SNAKEFILE", '"pinned/Snakefile"'))
    printed = snakemake(parent, "--dry-run", check=False)
    assert words in printed
    assert "Traceback" not in printed


def test_a_benchmarked_job_is_not_forked(parent):
    """Snakemake measures only its own descendants, and a client of the server uses next to nothing."""
    with (parent / "Snakefile").open("a") as file:
        file.write('use rule decode from X2 as X2_decode with:\n    benchmark: "cost/{run}-{part}.tsv"\n')
    printed = snakemake(parent, *(f"{name}/results/hits/gammas/part0.root" for name in CRYSTALS), "-p")
    assert printed.count("client.py") == 1
    (table,) = parent.rglob("gammas-0.tsv")
    (row,) = csv.DictReader(table.read_text().splitlines(), delimiter="\t")
    assert float(row["max_rss"]) > 50


@pytest.mark.slow
def test_two_crystals_of_one_data_set_and_a_rule_on_their_results(parent):
    assert "AUC held out" in snakemake(parent)
    assert [line.split(":")[0] for line in (parent / "held_out.csv").read_text().splitlines()] == [
        f"{crystal}/results/auc.csv" for crystal in CRYSTALS
    ]
    alone = write_config(parent / "alone.yaml", SHARED | {"channels": {"crystal": CRYSTALS["X2"]}})
    run_jobs(alone, parent / "alone", ["evaluate"])
    first, second, wanted = (
        read_csv(parent / name / "results" / "auc.csv") for name in ("X1", "X2", "alone")
    )
    assert first != second == wanted
    assert (
        read_record("evaluate", parent / "X2")["inputs"]
        == read_record("evaluate", parent / "alone")["inputs"]
    )
    assert "channels.crystal.PMT.channel" in command(NAIPSD, "compare", "X1", "X2", cwd=parent).stdout

    assert "Nothing to be done" in snakemake(parent)
    crystals = CRYSTALS | {"X2": {"PMT": {"board": 5, "channel": 12}}}
    write_config(parent / "config.yaml", {"crystals": crystals, "naipsd": SHARED})
    printed = snakemake(parent, check=False)
    assert "rule X1_" not in printed
    assert re.search(r"^error: .*no hits on channels.crystal.PMT", printed, re.MULTILINE)


def test_include_takes_the_parents_configuration_with_paths_from_its_file(parent):
    own = write_config(parent / "own.yaml", SHARED | {"channels": {"crystal": CRYSTALS["X1"]}})
    (parent / "elsewhere").mkdir()
    mine = 'rule all:\n    input: "results/auc.csv"\n'
    (parent / "elsewhere" / "Snakefile").write_text(mine + INCLUDE.replace("config.yaml", str(own)))
    planned = logs(snakemake(parent / "elsewhere", "--dry-run"))
    assert {"logs/decode/neutrons/0", "logs/evaluate"} <= planned
    assert "logs/report" not in planned


@pytest.mark.slow
@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({}, "error: naipsd has no configuration"),
        (SHARED | {"chanels": {}}, "the parent workflow's config: chanels: unknown setting"),
        ({"configfiles": ["faulty.yaml"]}, "faulty.yaml, line 1: chanels: unknown setting"),
    ],
)
def test_a_module_without_a_sound_configuration_says_so(parent, config, words):
    (parent / "faulty.yaml").write_text("chanels: {}")
    module = f"module m:\n    snakefile: naipsd.SNAKEFILE\n    config: {config}\n"
    (parent / "Snakefile").write_text(f"import naipsd\n{module}use rule * from m\n")
    printed = snakemake(parent, "--dry-run", check=False)
    assert words in printed
    assert "Traceback" not in printed


@pytest.mark.slow
def test_a_step_is_one_rule_and_one_script(small_campaign, small_run, tmp_path):
    out, copy = copy_run(small_run, tmp_path / "out"), tmp_path / "checkout"
    shutil.copytree(CHECKOUT / "workflow", copy / "workflow")
    shutil.copytree(CHECKOUT / "resources", copy / "resources")
    included = 'include: "workflow/rules/report.smk"\n'
    snakefile = (CHECKOUT / "Snakefile").read_text()
    snakefile = snakefile.replace(included, f'{included}include: "workflow/rules/headcount.smk"\n')
    target = 'RESULTS = expand("results/headcount/{pair}.txt", pair=PAIRS)'
    (copy / "Snakefile").write_text(snakefile.replace("RESULTS = []", target))
    (copy / "workflow" / "rules" / "headcount.smk").write_text(*examples("architecture.md", "snakemake"))
    (copy / "workflow" / "scripts" / "headcount.py").write_text(*examples("architecture.md", "python"))
    printed = snakemake(copy, "--directory", out, "--configfile", small_campaign / "config.yaml")
    assert logs(printed) == {"logs/headcount/010", "logs/headcount/LS.b-1", "logs/report"}
    selected = (read_events(out / "results" / "cuts" / "010.root")["label"] >= 0).sum()
    assert (out / "results" / "headcount" / "010.txt").read_text() == f"{selected} events below 0.5\n"
