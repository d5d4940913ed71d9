"""What binary and ASCII WaveDump share: channels from file names, and times from headers."""

import re
from collections import Counter
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.clock import MADE_UP_SPACING_NS, NO_TIMES, ShortCounters, nanoseconds, unwrap_long
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

_TICK_NS = 8.0
_FIRST_TRIGGER_CHANNEL = 32  # the x742's digitised fast triggers follow its 32 inputs


def trigger_channel(name: str) -> int | None:
    named = re.search(r"TR_([01])_([01])", name)
    return _FIRST_TRIGGER_CHANNEL + 2 * int(named[1]) + int(named[2]) if named else None


def named_channel(path: Path) -> int | None:
    """As in `wave3.dat`, `wave_3.dat`, `run_ch3.dat` or `TR_0_1.dat`."""
    named = re.search(r"(?:wave|(?<![a-z])ch(?:annel)?)[_-]?([0-9]{1,3})(?![0-9])", path.name, re.IGNORECASE)
    return int(named[1]) if named else trigger_channel(path.name)


class HeaderHits:
    """Hits from the fields of headers."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._short = ShortCounters()
        self._first_tick: int | None = None
        self._first_counter: dict[tuple[int, int], tuple[Path, int]] = {}

    def _note_restart(self, path: Path, hits: Hits) -> None:
        board, channel, counter = (
            int(hits.board[0]),
            int(hits.channel[0]),
            int(hits.extra["event_counter"][0]),
        )
        earlier, first_counter = self._first_counter.setdefault((board, channel), (path, counter))
        if earlier != path and counter <= first_counter:
            self._request.warn(
                f"{path}: holds board {board}, channel {channel} like {earlier}, and its event counter "
                "starts again. It is read as a later part; if it is another board's, the two are now mixed"
            )

    def make(
        self, path: Path, header: dict[str, np.ndarray], offsets: np.ndarray, samples: np.ndarray
    ) -> Hits:
        """`header` has board, pattern, channel, counter and tag."""
        ticks = header["tag"].astype(np.int64)
        if self._request.options.extended_time:
            ticks |= (header["pattern"].astype(np.int64) & 0xFFFF) << 32
            self._first_tick = int(ticks[0]) if self._first_tick is None else self._first_tick
            ticks = unwrap_long(ticks, self._first_tick, bits=48)
        else:
            ticks = self._short.unwrap(header["board"].astype(np.int64) << 16 | header["channel"], ticks)
        timestamp_ns, fine_ns = nanoseconds(self._request, ticks, _TICK_NS)
        hits = Hits.from_columns(
            offsets,
            samples,
            board=header["board"],
            channel=header["channel"],
            timestamp_ns=timestamp_ns,
            fine_ns=fine_ns,
            event_counter=header["counter"].astype(np.uint32),
            pattern=header["pattern"].astype(np.uint32),
        )
        self._note_restart(path, hits)
        return hits


class BareHits:
    """Hits from samples alone. The n-th waveform of every channel has the same made-up time."""

    def __init__(self, request: Request) -> None:
        if request.options.record_length is None:
            raise InputError(
                f"{request.paths[0]}: no WaveDump header at byte offset 0; if it was written without "
                f"headers, set {option_name('record_length')} to the samples per waveform"
            )
        self.record_length = request.options.record_length
        self._counts: Counter[int] = Counter()
        request.warn(f"{request.name}: WaveDump without headers has no clock, so {NO_TIMES}")
        if len(request.paths) > 1 and None in map(named_channel, request.paths):
            request.warn(
                f"{request.name}: a file whose name has no channel, as wave3 has, is read as channel 0"
            )

    def make(self, path: Path, samples: np.ndarray) -> Hits:
        channel, count = named_channel(path) or 0, len(samples) // self.record_length
        entries = self._counts[channel] + np.arange(count)
        self._counts[channel] += count
        offsets = np.arange(count + 1) * self.record_length
        return Hits.from_columns(offsets, samples, channel=channel, timestamp_ns=entries * MADE_UP_SPACING_NS)
