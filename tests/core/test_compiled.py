"""The kernels' cache: under parallel cold jobs, after an edit, and across files."""

import ast
import os
import subprocess
import sys

import pytest
from workflows import CHECKOUT, command, copy_run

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
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for factor, expected in ((2, 9), (100, 303)):
        (tmp_path / "kernels.py").write_text(MODULE.format(factor=factor))
        calls = [[sys.executable, "-c", CALL, kind] for kind in ("int32", "float64", "uint16")]
        jobs = [subprocess.Popen(call, cwd=tmp_path, stdout=subprocess.PIPE) for call in calls]
        assert [float(job.communicate()[0]) for job in jobs] == [expected] * 3
        assert float(command(*calls[1], cwd=tmp_path).stdout) == expected
    assert list(tmp_path.rglob("*.nbc"))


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


@pytest.mark.slow
def test_the_rehearsal_compiles_what_training_then_needs(small_run, tmp_path):
    cache, out = tmp_path / "cache", copy_run(small_run, tmp_path / "out")
    variables = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    command(sys.executable, "-c", "from naipsd.stages.rehearsal import rehearse; rehearse()", env=variables)
    compiled = set(cache.rglob("*.nbc"))
    for job in ("gather/12-24", "fit_pdfs/12-24", "score/12-24", "scan_angles/12-24", "train_filter"):
        command(sys.executable, "-m", "naipsd.stages", job, cwd=out, env=variables)
    assert set(cache.rglob("*.nbc")) == compiled
