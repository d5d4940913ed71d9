import gzip
import subprocess
import sys
from pathlib import Path

import pytest
from reading import assert_same, cut_into, pulses, read
from writers import write_pixie, write_v1730

from naipsd.core.errors import InputError
from naipsd.formats.order import natural_order
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions


def test_natural_order():
    names = ["d2/run.bin", "d2/run-1.bin", "d2/run-9.bin", "d2/Run-10.bin", "d2/run_1.bin", "d10/a.bin.9"]
    paths = list(map(Path, [*names, "d10/a.bin.10"]))
    assert natural_order(paths[::-1]) == natural_order(sorted(paths)) == paths


@pytest.mark.parametrize(
    ("module", "heavy"), [("naipsd.formats.order", "numpy"), ("naipsd.core.hits", "numba")]
)
def test_light_imports(module, heavy):
    subprocess.run(
        [sys.executable, "-c", f"import sys, {module}; sys.exit({heavy!r} in sys.modules)"], check=True
    )


def test_files_that_cannot_be_a_run(tmp_path):
    path = write_pixie(tmp_path / "run.bin", pulses(20))
    (link := tmp_path / "link.bin").symlink_to(path)
    (empty := tmp_path / "empty.bin").touch()
    (packed := tmp_path / "run.gz").write_bytes(gzip.compress(path.read_bytes()))
    for paths, cause in [
        ([], "no input files"),
        ([path, tmp_path / "gone.bin"], "gone.bin: no such file"),
        ([tmp_path], "is a folder"),
        ([empty], "empty.bin: the file is empty"),
        ([path, link], "given twice"),
        ([path, *cut_into(path, [1000])], "duplicate"),
        ([packed], "compressed with gzip"),
        ([path, write_v1730(tmp_path / "z.bin", pulses(9))], "z.bin: wrong format.* v1730-raw"),
    ]:
        with pytest.raises(InputError, match=cause):
            read(paths)
    assert_same(read([empty, path], "empty.bin: the file is empty", parts=2), read(path))


def test_chunks_are_bounded_and_progress_adds_up(tmp_path):
    path = write_pixie(tmp_path / "run.bin", pulses(200))
    steps = []
    chunks = list(read_hits([path], ReadOptions(), chunk_bytes=1000, progress=steps.append))
    assert {len(chunk) for chunk in chunks} == {10}
    assert sum(steps) == path.stat().st_size


def test_a_file_that_shrinks(tmp_path):
    path = write_pixie(tmp_path / "run.bin", pulses(200))
    chunks = read_hits([path], ReadOptions(), chunk_bytes=1000)
    next(chunks)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="shrank"):
        next(chunks)
