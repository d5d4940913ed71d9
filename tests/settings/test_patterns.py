"""The run sheet's patterns find what `glob` finds, and a folder is read once however many runs share it."""

import glob
import os

import pytest

from naipsd.settings.runsheet import read_run_sheet

FILES = ["a/r1_0.bin", "a/r1_1.bin", "a/r12_0.bin", "a/.r1_2.bin", "b/r1_0.bin", "b/r[1]x.bin", ".c/r1_0.bin"]
PATTERNS = [
    "a/r1_*",
    "*/r1_0.bin",
    "a/*",
    "a/.*",
    "?/r[12]*_[!1].bin",
    "b/r[[]1]*",
    "b/../a/*_0.bin",
    "a/r1[]_]*",
]


def sheet_of(folder, cells):
    for name in FILES:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(b"0")
    rows = [f"run{place}\tuntagged\t{cell}" for place, cell in enumerate(cells)]
    (folder / "runs.tsv").write_text("\n".join(["run\tkind\tfiles", *rows]))
    return read_run_sheet(folder / "runs.tsv", simulated=False, check_files=True)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_as_glob(tmp_path, pattern):
    folder = tmp_path / "beam [2026]"
    (run,), problems = sheet_of(folder, [pattern])
    expected = {os.path.normpath(folder / name) for name in glob.glob(pattern, root_dir=folder)}  # noqa: PTH207
    assert (set(run.files), problems) == (expected, [])


def test_a_folder_is_read_once_and_a_new_file_is_seen_next_time(tmp_path, monkeypatch):
    read = []
    listdir = os.listdir
    monkeypatch.setattr(os, "listdir", lambda folder: read.append(folder) or listdir(folder))
    sheet_of(tmp_path, ["a/r1_*"] * 20)
    assert read == [tmp_path / "a"]
    (tmp_path / "a" / "r1_9.bin").write_bytes(b"0")
    assert len(sheet_of(tmp_path, ["a/r1_*"])[0][0].files) == 3
