"""The demo from a wheel and from a git URL, far from the checkout."""

import os
import shlex
import subprocess
import sys
import sysconfig

import pytest
from workflows import CHECKOUT, command, read_csv

pytestmark = pytest.mark.slow


def install(environment, requirement):
    """naipsd itself is installed afresh. Its dependencies are borrowed, which saves fetching them again."""
    command(sys.executable, "-m", "venv", environment)
    (packages,) = environment.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    command(environment / "bin" / "pip", "install", "--no-deps", "--ignore-installed", requirement)
    where = command(
        environment / "bin" / "python", "-c", "import naipsd.core.bundled as b; print(b.SHARE)", cwd="/"
    ).stdout
    assert where.startswith(str(packages))
    return environment / "bin" / "naipsd"


def read_only(folders, arguments):
    """Root ignores permissions, so it gets read-only mounts, in a namespace of its own."""
    if os.geteuid() != 0:
        subprocess.run(["chmod", "-R", "a-w", *folders], check=True)
        return arguments
    steps = [shlex.join(["mount", "--bind", "-o", "ro", str(folder), str(folder)]) for folder in folders]
    steps.append(shlex.join(["exec", *map(str, arguments)]))
    return ["unshare", "--mount", "sh", "-c", " && ".join(steps)]


def test_the_wheel_runs_the_demo_with_install_and_home_read_only(demo_run, tmp_path):
    command(sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT)
    naipsd = install(tmp_path / "environment", next(tmp_path.glob("naipsd-*.whl")))
    home = tmp_path / "home"
    empty = tmp_path / "empty folder"
    scratch = tmp_path / "scratch"
    for folder in (home, empty, scratch):
        folder.mkdir()
    variables = {"HOME": str(home), "PATH": os.defpath, "TMPDIR": str(scratch)}
    variables |= {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS")}
    locked = [tmp_path / "environment", home]

    command(*read_only(locked, [naipsd, "run", "--cores", "2"]), cwd=empty, env=variables)
    assert read_csv(empty / "results" / "auc.csv") == read_csv(demo_run / "results" / "auc.csv")
    assert (empty / "results" / "report.html").exists()
    assert list(home.iterdir()) == list((tmp_path / "environment").rglob("*.nbi")) == []
    assert list((empty / "work" / "cache").rglob("*.nbi")), "the kernels were not cached"

    command(*read_only(locked, [naipsd, "init", "mine"]), cwd=empty, env=variables)
    validate = [naipsd, "run", "--configfile", "config.yaml", "--without-raw-files"]
    assert "decode" in command(*read_only(locked, validate), cwd=empty / "mine", env=variables).stdout


def test_a_git_url_runs_the_demo(demo_run, tmp_path):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this is not a git checkout")
    naipsd = install(tmp_path / "environment", f"git+{CHECKOUT.as_uri()}")
    command(naipsd, "run", "--directory", tmp_path / "out", "--cores", "2", cwd=tmp_path)
    assert read_csv(tmp_path / "out" / "results" / "counts.csv") == read_csv(
        demo_run / "results" / "counts.csv"
    )
    assert (tmp_path / "out" / "results" / "report.html").exists()
