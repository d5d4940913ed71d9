"""What the run sheet says of untagged runs."""

import pytest

from naipsd.settings.runsheet import read_run_sheet


@pytest.fixture
def read(tmp_path):
    for name in ("day1.bin", "day10.bin"):
        (tmp_path / name).write_bytes(b"hits")

    def read(*rows):
        (tmp_path / "runs.tsv").write_text("\n".join(["run;kind;files;live_time_s;start", *rows]))
        return read_run_sheet(tmp_path / "runs.tsv", simulated=False, check_files=True)

    return read


@pytest.mark.parametrize("files", ["day1*", "./raw/../day10.bin", "soft.bin", "hard.bin", "linked/day10.bin"])
def test_a_file_in_two_untagged_runs_is_refused(read, tmp_path, files):
    (tmp_path / "soft.bin").symlink_to("day10.bin")
    (tmp_path / "hard.bin").hardlink_to(tmp_path / "day10.bin")
    (tmp_path / "linked").symlink_to(tmp_path)
    _, (problem,) = read(f"first;untagged;{files}", "tenth;untagged;day10.bin")
    assert f"line 3: files: {tmp_path}/day10.bin is also in run first" in problem
    assert "run tenth" in problem


def test_a_file_may_be_of_two_kinds_and_the_runs_keep_their_order(read):
    runs, problems = read("z;untagged;day1.bin", "a;er;day1.bin", "m;noise;day1.bin")
    assert ([run.run for run in runs], problems) == (["z", "a", "m"], [])


@pytest.mark.parametrize(
    "start", ["2025-03-01", "2025-03-01 00:00", "2025-03-01T00:00:00Z", "2025-03-01T11:00+11:00"]
)
def test_the_start_is_in_utc_unless_it_has_an_offset(read, start):
    (run,), _ = read(f"a;untagged;day1.bin;86 400,5;{start}")
    assert (run.live_time_s, run.start) == (86_400.5, "2025-03-01T00:00:00+00:00")


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("86,400;", "live_time_s: '86,400' could be a decimal or a thousand"),
        ("24 h;", "live_time_s: '24 h' is not a number"),
        ("0;", "live_time_s: "),
        (";01/03/2025", "start: '01/03/2025' is no time in ISO 8601"),
    ],
)
def test_an_unclear_live_time_or_start_is_refused(read, cells, words):
    _, (problem,) = read(f"a;untagged;day1.bin;{cells}")
    assert f"line 2: {words}" in problem
