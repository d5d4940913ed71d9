"""Where the Snakefile, rules, profiles and resources are: inside the wheel, or at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
SHARE = _PACKAGE / "share" if (_PACKAGE / "share").is_dir() else _PACKAGE.parents[1]


def resource_path(name: str) -> Path:
    """A file of resources/. Pass a literal name: the code fingerprints find it in the calling source."""
    return SHARE / "resources" / name
