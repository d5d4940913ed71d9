"""What every stored file says about itself."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from naipsd.core.errors import InputError
from naipsd.version import __version__

# Raising a version takes a tested migration in the reader of each kind that changed.
FORMAT_VERSION = 1
_RAISED_VERSIONS = {"model": 3, "bin": 2}  # the kinds of file whose format has changed


def _format_version(kind: str) -> int:
    return _RAISED_VERSIONS.get(kind, FORMAT_VERSION)


@dataclass(frozen=True)
class Provenance:
    """The settings and inputs that made a file."""

    settings: dict[str, Any] = field(default_factory=dict)
    inputs: list[str] = field(default_factory=list)
    simulated: bool = False

    @property
    def origin(self) -> str:
        return "simulated" if self.simulated else "user-supplied"

    @property
    def anchor_kev(self) -> float | None:
        """The energy at which the scale is anchored, or None for a file that needs no energy scale."""
        return self.settings.get("calibration", {}).get("anchor_kev")

    @property
    def note(self) -> str:
        """What follows the title of a figure or a tree: whether it is simulated, and the anchor."""
        note = ""
        if self.simulated:
            note += " (simulated data)"
        if self.anchor_kev:
            note += f" (keVee anchored at {self.anchor_kev:g} keV)"
        return note

    def record(self, kind: str, **details: Any) -> dict[str, Any]:
        """What a file stores: its kind, the versions, this provenance, and any details of that kind."""
        return {
            "kind": kind,
            "format_version": _format_version(kind),
            "naipsd_version": __version__,
            "data": self.origin,
            **asdict(self),
            **details,
        }


def check_record(record: dict[str, Any], kind: str, path: Path) -> dict[str, Any]:
    """Refuse a file of another kind, or from a later release."""
    if record.get("kind") != kind:
        raise InputError(f"{path}: expected a naipsd {kind} file, but this is a {record.get('kind')} file")
    latest = _format_version(kind)
    if record["format_version"] > latest:
        raise InputError(
            f"{path}: has format version {record['format_version']}, from naipsd {record['naipsd_version']}; "
            f"this naipsd ({__version__}) reads up to version {latest}, so upgrade it"
        )
    return record
