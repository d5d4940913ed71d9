"""The scores after the two classes were brought to the same conditions.

Each energy bin's table is stored as a group that is named by the bin's lower edge in keV.
"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from naipsd.evaluation.checks import Check
from naipsd.evaluation.matched import Matched
from naipsd.storage.plainfiles import grouped, open_arrays, write_arrays
from naipsd.storage.provenance import Provenance


def write_matched(path: Path, matched: Matched, provenance: Provenance) -> None:
    arrays: dict[str, Any] = {}
    for low_kev, table in matched.bins.items():
        arrays |= grouped(json.dumps(low_kev), table)
    write_arrays(path, arrays, provenance.record("matched", check=asdict(matched.check)))


def read_matched(path: Path) -> Matched:
    with open_arrays(path, "matched") as stored:
        bins = {float(name): stored.group(name) for name in stored.groups}
        return Matched(Check(**stored.record["check"]), bins)
