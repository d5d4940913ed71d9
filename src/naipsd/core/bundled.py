"""Where the Snakefile, rules, profiles and resources are: inside the wheel, or at the top of a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[1]
_IN_WHEEL = _PACKAGE / "share"
_IN_CHECKOUT = _PACKAGE.parents[1]  # above src/naipsd

SHARE = _IN_WHEEL if _IN_WHEEL.is_dir() else _IN_CHECKOUT  # named after /usr/share
SNAKEFILE = SHARE / "Snakefile"


def resource_path(name: str) -> Path:
    """A file or folder of resources/. Pass a literal name, which the code digests find in the source."""
    return SHARE / "resources" / name
