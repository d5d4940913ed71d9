"""CoMPASS's fields as hits, alike from its binary, CSV and ROOT files."""

import numpy as np

from naipsd.core.hits import Hits
from naipsd.formats.addresses import pack_address
from naipsd.formats.clock import nanoseconds
from naipsd.formats.request import Request

_TICK_NS = 0.001  # CoMPASS counts picoseconds

# The flags that matter here, as public decoders list them. 0x80 is left alone: it says that the board's
# charge sum overflowed, and the trace is then whole.
_TIME_RESET = 0x4
_FAKE_EVENT = 0x8
_INPUT_SATURATED = 0x400
_PILE_UP = 0x8000
_HARDWARE_FAULTS = {0x80000: "the clock lost its lock", 0x200000: "the ADC shut down"}


class CompassHits:
    """Makes the hits of one run, and acts on their flags."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._started: set[int] = set()  # the addresses of the channels that have had an ordinary hit

    def _refuse_reset(self, hits: Hits, flags: np.ndarray) -> None:
        """Refuse a reset of the time, unless it precedes the channel's first hit and so starts the run."""
        addresses = pack_address(hits.board, hits.channel)
        ordinary_rows = np.flatnonzero((flags & (_TIME_RESET | _FAKE_EVENT)) == 0)
        active, first_indices = np.unique(addresses[ordinary_rows], return_index=True)
        first_ordinary_row = dict(zip(active.tolist(), ordinary_rows[first_indices].tolist(), strict=True))
        for row in np.flatnonzero(flags & _TIME_RESET).tolist():
            address = int(addresses[row])
            started_in_this_chunk = address in first_ordinary_row and first_ordinary_row[address] < row
            if address in self._started or started_in_this_chunk:
                self._request.refuse_second_clock(
                    self._request.place,
                    f"after earlier hits, one of board {hits.board[row]}, channel {hits.channel[row]} at "
                    f"{hits.timestamp_ns[row] / 1e9:.10g} s has the flag {_TIME_RESET:#x} of a time reset",
                )
        self._started.update(first_ordinary_row)

    def _warn_of_faults(self, flags: np.ndarray) -> None:
        for flag, fault in _HARDWARE_FAULTS.items():
            if (flags & flag).any():
                self._request.warn(
                    f"{self._request.name}: some hits are flagged {flag:#x}: {fault} while they were recorded"
                )

    def make(self, fields: dict[str, np.ndarray], traces: tuple[np.ndarray, np.ndarray] | None) -> Hits:
        """The hits, without the fake events.

        `fields` has `time`, and any of board, channel, energy, calibrated_energy, energy_short and flags.
        `traces` are the offsets and the samples.
        """
        count = len(fields["time"])
        zeros = np.zeros(count, np.uint16)
        flags = fields.get("flags", zeros).astype(np.uint32)
        self._warn_of_faults(flags)
        timestamp_ns, fine_ns = nanoseconds(self._request, fields["time"], _TICK_NS)
        offsets, samples = traces or (np.zeros(count + 1, np.int64), np.zeros(0, np.uint16))
        hits = Hits.from_columns(
            offsets,
            samples,
            board=fields.get("board", 0),
            channel=fields.get("channel", 0),
            timestamp_ns=timestamp_ns,
            fine_ns=fine_ns,
            energy=fields.get("energy", 0),
            pileup=(flags & _PILE_UP) != 0,
            out_of_range=(flags & _INPUT_SATURATED) != 0,
            energy_short=fields.get("energy_short", zeros).astype(np.uint16),
            calibrated_energy=fields.get("calibrated_energy", zeros).astype(np.float64),
            flags=flags,
        )
        self._refuse_reset(hits, flags)
        is_fake = (flags & _FAKE_EVENT) != 0
        self._request.file.markers += int(is_fake.sum())
        return hits[~is_fake] if is_fake.any() else hits
