"""Where the Snakefile, rules, profiles and resources are: inside the wheel, or at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
SHARE = _PACKAGE / "share" if (_PACKAGE / "share").is_dir() else _PACKAGE.parents[1]
SNAKEFILE = SHARE / "Snakefile"


def resource_path(name: str) -> Path:
    """A file or folder of resources/. Pass a literal name, which the code digests find in the source."""
    return SHARE / "resources" / name
