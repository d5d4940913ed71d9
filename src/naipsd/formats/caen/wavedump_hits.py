"""What binary and ASCII WaveDump 3 have in common: channels from file names, and times from headers."""

import re
from collections import Counter, defaultdict
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.addresses import pack_address
from naipsd.formats.clock import (
    CAEN_TIME_TAG_BITS,
    MADE_UP_SPACING_NS,
    NO_TIMES,
    ShortCounters,
    nanoseconds,
    unwrap_long,
)
from naipsd.formats.request import Request
from naipsd.settings.reading import option_name

_TICK_NS = 8.0  # on most of CAEN's boards; the files do not state it
_X742_TICK_NS = 8.5
_X742_TIME_TAG_BITS = 30
_FIRST_TRIGGER_CHANNEL = 32  # the x742's digitised fast triggers follow its 32 inputs
# With the extended time, the pattern field holds bits 47:32.
_PATTERN_MASK = 0xFFFF
_PATTERN_SHIFT = 32
_EXTENDED_TIME_BITS = 48

_TRIGGER_NAME = re.compile(r"(?<![a-z])TR_(?P<trigger>[01])_(?P<group>[0-3])(?![0-9])", re.IGNORECASE)
_CHANNEL_NAME = re.compile(r"(?:wave|(?<![a-z])ch(?:annel)?)[_-]?([0-9]{1,3})(?![0-9])", re.IGNORECASE)


def trigger_channel(name: str) -> int | None:
    """The channel of an x742's fast trigger, if the name is that of one.

    Each group of eight inputs has one. They are named TR_0_0, TR_0_1, TR_0_2 or TR_1_2, and TR_1_3.
    """
    match = _TRIGGER_NAME.search(name)
    if match is None:
        return None
    group = int(match["group"])
    if group < 2:  # TR_1_0 and TR_1_1 count within the second trigger's two groups
        group += 2 * int(match["trigger"])
    return _FIRST_TRIGGER_CHANNEL + group


def channel_in_name(path: Path) -> int | None:
    """As in `wave3.dat`, `wave_3.dat`, `run_ch3.dat` or `TR_0_1.dat`."""
    channel = trigger_channel(path.name)
    if channel is not None:
        return channel
    match = _CHANNEL_NAME.search(path.name)
    return int(match[1]) if match else None


class Headers(NamedTuple):
    """The header fields of a chunk, each with a value for every waveform."""

    board: np.ndarray
    channel: np.ndarray
    event_counter: np.ndarray
    pattern: np.ndarray
    time_tag: np.ndarray


class HitsWithHeaders:
    """Makes the hits of a run with headers. An x742, known by its float samples, has another clock."""

    def __init__(self, request: Request, is_x742: bool) -> None:
        self._request = request
        self._is_x742 = is_x742
        self._tick_ns = _X742_TICK_NS if is_x742 else _TICK_NS
        tag_bits = _X742_TIME_TAG_BITS if is_x742 else CAEN_TIME_TAG_BITS
        self._short_counters = ShortCounters(request, self._tick_ns, tag_bits)
        self._first_tick: int | None = None

    def _unwrapped_ticks(self, headers: Headers) -> np.ndarray:
        ticks = headers.time_tag.astype(np.int64)
        if self._request.options.extended_time:
            ticks |= (headers.pattern.astype(np.int64) & _PATTERN_MASK) << _PATTERN_SHIFT
            if self._first_tick is None:
                self._first_tick = int(ticks[0])
            return unwrap_long(ticks, self._first_tick, _EXTENDED_TIME_BITS)
        if self._is_x742:
            ticks %= 1 << _X742_TIME_TAG_BITS
        addresses = pack_address(headers.board, headers.channel)
        return self._short_counters.unwrap(addresses, ticks, headers.event_counter)

    def make(self, headers: Headers, offsets: np.ndarray, samples: np.ndarray) -> Hits:
        timestamp_ns, fine_ns = nanoseconds(self._request, self._unwrapped_ticks(headers), self._tick_ns)
        return Hits.from_columns(
            offsets,
            samples,
            board=headers.board,
            channel=headers.channel,
            timestamp_ns=timestamp_ns,
            fine_ns=fine_ns,
            event_counter=headers.event_counter.astype(np.uint32),
            pattern=headers.pattern.astype(np.uint32),
        )


class HitsWithoutHeaders:
    """Makes hits from samples alone. The n-th waveform of every channel has the same made-up time."""

    def __init__(self, request: Request) -> None:
        if request.options.record_length is None:
            raise InputError(
                f"{request.paths[0]}: no WaveDump header at byte offset 0; if it was written without "
                f"headers, set {option_name('record_length')} to the samples per waveform"
            )
        self.record_length = request.options.record_length
        self._request = request
        # By channel: its waveforms so far, and the number of the first waveform of each of its files.
        self._waveforms: Counter[int] = Counter()
        self._file_starts: dict[int, dict[Path, int]] = defaultdict(dict)
        request.warn(f"{request.name}: WaveDump without headers has no clock, so {NO_TIMES}")
        if len(request.paths) > 1 and any(channel_in_name(path) is None for path in request.paths):
            request.warn(
                f"{request.name}: a file whose name has no channel, as wave3 has, is read as channel 0"
            )

    def make(self, path: Path, samples: np.ndarray) -> Hits:
        channel = channel_in_name(path) or 0
        count = len(samples) // self.record_length
        self._request.enter(path)
        self._request.file.made_up_times = True
        self._file_starts[channel].setdefault(path, self._waveforms[channel])
        numbers = self._waveforms[channel] + np.arange(count)
        self._waveforms[channel] += count
        offsets = np.arange(count + 1) * self.record_length
        return Hits.from_columns(offsets, samples, channel=channel, timestamp_ns=numbers * MADE_UP_SPACING_NS)

    def finish(self) -> None:
        """Refuse channels whose files differ in length, since their later waveforms would pair wrongly."""
        for files, other_files in pairwise(self._file_starts.values()):
            starts = list(files.values())
            other_starts = list(other_files.values())
            if starts != other_starts:
                self._request.refuse_second_clock(
                    list(other_files)[-1],
                    "without headers, channels are paired by counting waveforms, but this one's files begin "
                    f"at waveforms {other_starts} and those of {next(iter(files)).name} at {starts}",
                )
