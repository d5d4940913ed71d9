"""CoMPASS's fields as hits, alike from all three of its containers."""

import numpy as np

from naipsd.core.hits import Hits
from naipsd.formats.clock import nanoseconds
from naipsd.formats.request import Request

_TICK_NS = 0.001
# 0x80 is not among these: it says that the board's charge sum overflowed, and the trace is then whole.
_TIME_RESET, _FAKE, _INPUT_SATURATED, _PILE_UP = 0x4, 0x8, 0x400, 0x8000
_HARDWARE_FAULTS = {0x80000: "the clock lost its lock", 0x200000: "the ADC shut down"}


class CompassHits:
    """Makes the hits of one run, and acts on their flags."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._running: set[int] = set()  # the channels that have had an ordinary hit

    def _refuse_reset(self, hits: Hits, flags: np.ndarray) -> None:
        """A reset before a channel's first hit is only the start of the run."""
        keys = hits.board.astype(np.int64) << 16 | hits.channel
        ordinary = np.flatnonzero(flags & (_TIME_RESET | _FAKE) == 0)
        channels, firsts = np.unique(keys[ordinary], return_index=True)
        first_row = dict(zip(channels.tolist(), ordinary[firsts].tolist(), strict=True))
        for row in np.flatnonzero(flags & _TIME_RESET).tolist():
            if int(keys[row]) in self._running or first_row.get(int(keys[row]), row) < row:
                self._request.refuse_second_clock(
                    self._request.place,
                    f"after earlier hits, one of board {hits.board[row]}, channel {hits.channel[row]} at "
                    f"{hits.timestamp_ns[row] / 1e9:.10g} s has the flag {_TIME_RESET:#x} of a time reset",
                )
        self._running |= first_row.keys()

    def make(self, fields: dict[str, np.ndarray], traces: tuple[np.ndarray, np.ndarray] | None) -> Hits:
        """`fields` has `time`, and any of board, channel, energy, calibrated_energy, energy_short, flags."""
        request, zeros = self._request, np.zeros(len(fields["time"]), np.uint16)
        flags = fields.get("flags", zeros).astype(np.uint32)
        for flag, fault in _HARDWARE_FAULTS.items():
            if (flags & flag).any():
                request.warn(
                    f"{request.name}: some hits are flagged {flag:#x}: {fault} while they were recorded"
                )
        timestamp_ns, fine_ns = nanoseconds(request, fields["time"], _TICK_NS)
        hits = Hits.from_columns(
            *(traces or (np.zeros(len(zeros) + 1, np.int64), zeros[:0])),
            board=fields.get("board", 0),
            channel=fields.get("channel", 0),
            timestamp_ns=timestamp_ns,
            fine_ns=fine_ns,
            energy=fields.get("energy", 0),
            pileup=flags & _PILE_UP != 0,
            out_of_range=flags & _INPUT_SATURATED != 0,
            energy_short=fields.get("energy_short", zeros).astype(np.uint16),
            calibrated_energy=fields.get("calibrated_energy", zeros).astype(np.float64),
            flags=flags,
        )
        self._refuse_reset(hits, flags)
        fake = flags & _FAKE != 0
        request.file.markers += int(fake.sum())
        return hits[~fake] if fake.any() else hits
