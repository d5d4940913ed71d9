"""The kernels' cache: under parallel cold jobs, after an edit, and across files."""

import ast
import errno
import fcntl
import os
import subprocess
import sys
import tempfile

import pytest
from workflows import CHECKOUT, command

from naipsd.core import kernel_cache

MODULE = """
from naipsd.core.compiled import kernel

@kernel
def helper(value):
    return value * {factor}

@kernel
def caller(value):
    return helper(value) + value
"""
CALL = "import sys, numpy, kernels; print(kernels.caller(numpy.dtype(sys.argv[1]).type(3)))"


def test_cold_jobs_share_a_cache_and_an_edited_helper_is_seen(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    for factor, expected in ((2, 9), (100, 303)):
        (tmp_path / "kernels.py").write_text(MODULE.format(factor=factor))
        calls = [[sys.executable, "-c", CALL, kind] for kind in ("int32", "float64", "uint16")]
        jobs = [subprocess.Popen(call, cwd=tmp_path, stdout=subprocess.PIPE) for call in calls]
        assert [float(job.communicate()[0]) for job in jobs] == [expected] * 3
        assert float(command(*calls[1], cwd=tmp_path).stdout) == expected
    assert list(tmp_path.rglob("*.nbc"))


WATCH_THE_CACHE = """
import fcntl, os, sys

def can_lock(mode):
    with open(os.environ["NUMBA_CACHE_DIR"] + "/naipsd.lock", "a+") as file:
        try:
            fcntl.flock(file, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
    return True

def held():
    return "free" if can_lock(fcntl.LOCK_EX) else "shared" if can_lock(fcntl.LOCK_SH) else "exclusive"

def watch(name, arguments):
    if name == "open" and (".nbi" in str(arguments[0]) or ".nbc" in str(arguments[0])):
        print("write" if "w" in arguments[1] else "read", held())

sys.addaudithook(watch)
import kernels
kernels.caller(3)
print("end", held())
"""


def test_the_cache_is_read_under_a_lock_and_written_under_an_exclusive_one(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(MODULE.format(factor=2))

    def accesses():
        return set(command(sys.executable, "-c", WATCH_THE_CACHE, cwd=tmp_path).stdout.splitlines())

    assert accesses() == {"read shared", "read exclusive", "write exclusive", "end free"}
    assert accesses() == {"read shared", "end free"}


@pytest.mark.parametrize("mode", [0o700, 0o777])
def test_without_locks_elsewhere_the_cache_is_in_a_private_temporary_folder(tmp_path, monkeypatch, mode):
    private = tmp_path / f"naipsd-kernels-{os.getuid()}"
    private.mkdir()
    private.chmod(mode)

    def flock(file, operation):
        if not file.name.startswith(str(private)):
            raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(fcntl, "flock", flock)
    assert kernel_cache.find_cache_folder() == (private if mode == 0o700 else None)


def test_fits_are_the_same_to_the_bit_from_fresh_and_from_cached_code(tmp_path):
    script = (
        "import numpy as np; from naipsd.discriminants.llr.shape_fits import fit_shape; "
        "counts = np.random.default_rng(0).poisson(50 * np.exp(-np.arange(24) / 6), (40, 24)).astype(float); "
        "print([fit_shape(shape, counts)[0].tolist() for shape in (0, 1)])"
    )
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (command(sys.executable, "-c", script, env=variables).stdout for _ in range(2))
    assert fresh == cached


def test_no_kernel_uses_a_kernel_or_constant_of_another_file():
    """The cache would go on giving the old answer after that other file was edited."""
    kernels, strays = 0, []
    for path in (CHECKOUT / "src").rglob("*.py"):
        tree = ast.parse(path.read_text())
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and "naipsd" in node.module]
        foreign = {name.asname or name.name for node in imports for name in node.names}
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef) and any(
                "kernel" in ast.unparse(d) for d in node.decorator_list
            ):
                kernels += 1
                used = {
                    name.id for line in node.body for name in ast.walk(line) if isinstance(name, ast.Name)
                }
                strays += [f"{path.name}: {node.name} uses {name}" for name in used & foreign]
    assert kernels > 20
    assert strays == []
