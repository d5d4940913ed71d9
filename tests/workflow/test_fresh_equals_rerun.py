"""Whatever was changed, stopped or deleted on the way, a finished run gives what a fresh one gives."""

import os
import random
import shutil

import pytest
from workflows import (
    NAIPSD,
    SMALL_CONFIG,
    command,
    read_csv,
    run_jobs,
    run_workflow,
    write_config,
    write_sheet,
)

TABLES = ["results/rates.csv", "results/nuclear_fraction.csv"]


class Search:
    """One untagged run with a stored model, which at first has only one of its two files."""

    def __init__(self, campaign, model, folder):
        self.campaign = campaign
        self.folder = folder
        self.out = folder / "out"
        self.model = model
        self.run_name = "search"
        self.settings = {"mass_kg": 2.0, "hold_off_above_kev": 20}
        (folder / "raw files").mkdir(exist_ok=True)
        self.add_file(9)

    def add_file(self, number):
        path = self.folder / "raw files" / f"search-{number}.bin"
        if not path.exists():
            shutil.copy(self.campaign / "raw files" / path.name, path)
            os.utime(path, (0, 0))  # older than every result

    def config(self):
        write_sheet(self.folder / "runs.tsv", {self.run_name: ("untagged", "")}, "raw files/search-*.bin")
        settings = SMALL_CONFIG | {"model": str(self.model), "search": self.settings}
        return write_config(self.folder / "config.yaml", settings)

    def run(self, *flags):
        return run_workflow(self.config(), self.out, *TABLES, *flags).stdout

    def delete(self, name):
        shutil.rmtree(self.out / name, ignore_errors=True)

    def interrupt(self, job):
        """As Ctrl-C leaves it: Snakemake has removed the job's outputs."""
        for pattern in {"tally": ["work/tallies/*"], "apply": ["results/applied/*"]}[job]:
            for path in [*self.out.glob(pattern), *self.out.glob(f"results/provenance/{job}/*")]:
                path.unlink()

    def assert_equals_fresh(self):
        self.run()
        self.delete("../fresh")
        fresh = run_jobs(self.config(), self.folder / "fresh", ["rates", "nuclear_fraction"])
        for table in TABLES:
            assert read_csv(self.out / table) == read_csv(fresh / table), table


@pytest.fixture
def search(small_campaign, small_run, tmp_path):
    search = Search(small_campaign, small_run / "results" / "model.root", tmp_path)
    search.run()
    return search


@pytest.mark.parametrize("deleted", ["work", pytest.param(".snakemake", marks=pytest.mark.slow)])
def test_a_changed_setting_outlives_a_stop_and_a_deletion(search, deleted):
    before = read_csv(search.out / TABLES[0])
    search.settings["hold_off_ms"] = 5
    search.run("--until", "tally")
    if deleted == ".snakemake":
        search.interrupt("tally")
    search.delete(deleted)
    search.assert_equals_fresh()
    assert read_csv(search.out / TABLES[0]) != before


@pytest.mark.slow
def test_an_added_older_file_outlives_a_stop_and_a_deletion(search):
    before = read_csv(search.out / TABLES[0])
    search.add_file(10)
    search.run("--until", "decode")
    search.delete("results/hits")
    search.assert_equals_fresh()
    assert read_csv(search.out / TABLES[0]) != before


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_changes_stops_and_deletions(search, seed):
    rng = random.Random(seed)
    changes = [
        lambda: search.settings.update(hold_off_ms=rng.choice([0, 2, 5])),
        lambda: search.settings.update(mass_kg=rng.choice([1.0, 3.0])),
        lambda: search.add_file(10),
    ]
    stops = [
        lambda: search.run("--until", rng.choice(["decode", "monitor", "apply", "tally"])),
        lambda: search.interrupt(rng.choice(["apply", "tally"])),
    ]
    folders = ["work", ".snakemake", "results/hits", "results/applied", "results/provenance/tally", "logs"]
    for _ in range(3):
        rng.choice(changes)()
        rng.choice(stops)()
        for name in rng.sample(folders, 2):
            search.delete(name)
        search.assert_equals_fresh()


def test_what_the_configuration_no_longer_makes_is_named_and_not_shown(search):
    search.run_name = "renamed"
    del search.settings["mass_kg"]
    printed = run_workflow(search.config(), search.out, TABLES[1]).stdout
    (warning,) = [line for line in printed.splitlines() if "earlier configuration" in line]
    assert warning.startswith("warning: ")
    for name in ("results/applied/search.root", "results/hits/search/part0.root", "results/rates.csv"):
        assert name in warning
    assert "renamed" not in warning

    show = [NAIPSD, "show", search.out, "--most", "1", "-o", search.folder / "events.png"]
    assert "is left from an earlier configuration" in command(*show, "--run", "search", check=False).stdout
    assert "of run renamed" in command(*show).stdout
