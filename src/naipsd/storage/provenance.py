"""What every stored file says about itself."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from naipsd.core.errors import InputError
from naipsd.version import __version__

# Raising a version takes a tested migration in the reader of each kind that changed.
FORMAT_VERSION = 1
_LATER_VERSIONS = {"model": 2, "bin": 2}  # by kind of file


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
        """The energy at which the scale is anchored; None before any scale."""
        return self.settings.get("calibration", {}).get("anchor_kev")

    @property
    def note(self) -> str:
        """To follow a title."""
        notes = ["simulated data"] if self.simulated else []
        notes += [f"keVee anchored at {self.anchor_kev:g} keV"] if self.anchor_kev else []
        return "".join(f" ({note})" for note in notes)

    def record(self, kind: str, **details: Any) -> dict[str, Any]:
        """What is stored: this, the versions, the kind of file, and any details of that kind."""
        versions = {
            "format_version": _LATER_VERSIONS.get(kind, FORMAT_VERSION),
            "naipsd_version": __version__,
        }
        return {"kind": kind, **versions, "data": self.origin, **asdict(self), **details}


def check_record(record: dict[str, Any], kind: str, path: Path) -> dict[str, Any]:
    """Refuse a file of another kind, or from a later release."""
    if record.get("kind") != kind:
        raise InputError(f"{path}: expected a naipsd {kind} file, but this is a {record.get('kind')} file")
    latest = _LATER_VERSIONS.get(kind, FORMAT_VERSION)
    if record["format_version"] > latest:
        raise InputError(
            f"{path}: has format version {record['format_version']}, from naipsd {record['naipsd_version']}; "
            f"this naipsd ({__version__}) reads up to version {latest}, so upgrade it"
        )
    return record
