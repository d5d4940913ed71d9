"""The rules run the installed naipsd, wherever their Snakefile is from. So the two must be of one version."""

from pathlib import Path

from naipsd.core.bundled import SHARE
from naipsd.core.errors import InputError
from naipsd.version import __version__
from naipsd.workflow.fingerprints import PACKAGE


def _sources(package: Path) -> dict[Path, bytes]:
    paths = [path.relative_to(package) for path in package.rglob("*.py")]
    return {path: (package / path).read_bytes() for path in paths if path.parts[0] != "share"}


def scripts_of(snakefile: str, version: str) -> Path:
    """The folder of scripts for this Snakefile, which may be an address. `version` is the one it states."""
    remedy = "Install the naipsd that it comes from, or use the installed one's `naipsd.SNAKEFILE`"
    if version != __version__:
        raise InputError(
            f"{snakefile}: is the Snakefile of naipsd {version}, but {__version__} is installed. {remedy}"
        )
    folder = Path(snakefile).absolute().parent
    package = folder / "src" / "naipsd"
    if package.is_dir() and not package.samefile(PACKAGE) and _sources(package) != _sources(PACKAGE):
        raise InputError(f"{snakefile}: the code beside it is not that installed in {PACKAGE}. {remedy}")
    scripts = folder / "workflow" / "scripts"
    return scripts if scripts.is_dir() else SHARE / "workflow" / "scripts"
