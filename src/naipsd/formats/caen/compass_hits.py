"""CoMPASS's fields as hits, alike from all three of its containers."""

import numpy as np

from naipsd.core.hits import Hits
from naipsd.formats.clock import nanoseconds
from naipsd.formats.request import Request

_TICK_NS = 0.001
_PILE_UP, _SATURATED = 0x8000, 0x400 | 0x80
_HARDWARE_FAULTS = {0x80000: "the clock lost its lock", 0x200000: "the ADC shut down"}


def compass_hits(
    request: Request, fields: dict[str, np.ndarray], traces: tuple[np.ndarray, np.ndarray] | None
) -> Hits:
    """`fields` has `time`, and any of board, channel, energy, calibrated_energy, energy_short and flags."""
    zeros = np.zeros(len(fields["time"]), np.uint16)
    flags = fields.get("flags", zeros).astype(np.uint32)
    for flag, fault in _HARDWARE_FAULTS.items():
        if (flags & flag).any():
            request.warn(f"{request.name}: some hits are flagged {flag:#x}: {fault} while they were recorded")
    timestamp_ns, fine_ns = nanoseconds(request, fields["time"], _TICK_NS)
    return Hits.from_columns(
        *(traces or (np.zeros(len(zeros) + 1, np.int64), zeros[:0])),
        board=fields.get("board", 0),
        channel=fields.get("channel", 0),
        timestamp_ns=timestamp_ns,
        fine_ns=fine_ns,
        energy=fields.get("energy", 0),
        pileup=flags & _PILE_UP != 0,
        out_of_range=flags & _SATURATED != 0,
        energy_short=fields.get("energy_short", zeros).astype(np.uint16),
        calibrated_energy=fields.get("calibrated_energy", zeros).astype(np.float64),
        flags=flags,
    )
