"""What binary and ASCII WaveDump share: channels from file names, and times from headers."""

import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.clock import MADE_UP_SPACING_NS, NO_TIMES, ShortCounters, nanoseconds, unwrap_long
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

_TICK_NS, _X742_TICK_NS = 8.0, 8.5
_X742_TAG_BITS = 30
_FIRST_TRIGGER_CHANNEL = 32  # the x742's digitised fast triggers follow its 32 inputs


def trigger_channel(name: str) -> int | None:
    """One for each group of eight inputs, named TR_0_0, TR_0_1, TR_0_2 or TR_1_2, and TR_1_3."""
    named = re.search(r"(?<![a-z])TR_([01])_([0-3])(?![0-9])", name, re.IGNORECASE)
    if named is None:
        return None
    trigger, group = int(named[1]), int(named[2])
    return _FIRST_TRIGGER_CHANNEL + (group if group >= 2 else 2 * trigger + group)


def named_channel(path: Path) -> int | None:
    """As in `wave3.dat`, `wave_3.dat`, `run_ch3.dat` or `TR_0_1.dat`."""
    named = re.search(r"(?:wave|(?<![a-z])ch(?:annel)?)[_-]?([0-9]{1,3})(?![0-9])", path.name, re.IGNORECASE)
    return trigger_channel(path.name) or (int(named[1]) if named else None)


class HeaderHits:
    """Hits from the fields of headers. Only an x742, whose clock is its own, has samples that are floats."""

    def __init__(self, request: Request, x742: bool) -> None:
        self._request, self._x742 = request, x742
        self._tick_ns = _X742_TICK_NS if x742 else _TICK_NS
        self._short = ShortCounters(request, self._tick_ns, _X742_TAG_BITS if x742 else 31)
        self._first_tick: int | None = None

    def make(self, header: dict[str, np.ndarray], offsets: np.ndarray, samples: np.ndarray) -> Hits:
        """`header` has board, pattern, channel, counter and tag."""
        ticks = header["tag"].astype(np.int64)
        if self._request.options.extended_time:
            ticks |= (header["pattern"].astype(np.int64) & 0xFFFF) << 32
            self._first_tick = int(ticks[0]) if self._first_tick is None else self._first_tick
            ticks = unwrap_long(ticks, self._first_tick, bits=48)
        else:
            keys = header["board"].astype(np.int64) << 16 | header["channel"]
            ticks = ticks % (1 << _X742_TAG_BITS) if self._x742 else ticks
            ticks = self._short.unwrap(keys, ticks, header["counter"])
        timestamp_ns, fine_ns = nanoseconds(self._request, ticks, self._tick_ns)
        return Hits.from_columns(
            offsets,
            samples,
            board=header["board"],
            channel=header["channel"],
            timestamp_ns=timestamp_ns,
            fine_ns=fine_ns,
            event_counter=header["counter"].astype(np.uint32),
            pattern=header["pattern"].astype(np.uint32),
        )


class BareHits:
    """Hits from samples alone. The n-th waveform of every channel has the same made-up time."""

    def __init__(self, request: Request) -> None:
        if request.options.record_length is None:
            raise InputError(
                f"{request.paths[0]}: no WaveDump header at byte offset 0; if it was written without "
                f"headers, set {option_name('record_length')} to the samples per waveform"
            )
        self.record_length = request.options.record_length
        self._request = request
        self._counts: Counter[int] = Counter()
        self._starts: dict[int, dict[Path, int]] = defaultdict(dict)
        request.warn(f"{request.name}: WaveDump without headers has no clock, so {NO_TIMES}")
        if len(request.paths) > 1 and None in map(named_channel, request.paths):
            request.warn(
                f"{request.name}: a file whose name has no channel, as wave3 has, is read as channel 0"
            )

    def make(self, path: Path, samples: np.ndarray) -> Hits:
        channel, count = named_channel(path) or 0, len(samples) // self.record_length
        self._request.enter(path)
        self._request.file.made_up_times = True
        self._starts[channel].setdefault(path, self._counts[channel])
        entries = self._counts[channel] + np.arange(count)
        self._counts[channel] += count
        offsets = np.arange(count + 1) * self.record_length
        return Hits.from_columns(offsets, samples, channel=channel, timestamp_ns=entries * MADE_UP_SPACING_NS)

    def finish(self) -> None:
        """The waveforms of later files pair up only if all channels had as many before them."""
        for one, other in pairwise(self._starts.values()):
            if list(one.values()) != list(other.values()):
                self._request.refuse_second_clock(
                    list(other)[-1],
                    f"without headers, channels are paired by counting waveforms, but this one's files begin "
                    f"at waveforms {list(other.values())} and those of {next(iter(one)).name} at "
                    f"{list(one.values())}",
                )
