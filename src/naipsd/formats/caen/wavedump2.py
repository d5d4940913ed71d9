"""The reader of CAEN WaveDump 2's binary files: events of float32 samples, of one channel or of all.

An event's header is the event number (uint32), the time stamp (uint64), the samples per trace (uint32) and
the sampling period in ns (uint64). In a file of all channels, their number (int32) follows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_CHANNELS, MAX_TRACE_SAMPLES
from naipsd.formats.caen.wavedump_hits import channel_in_name
from naipsd.formats.clock import nanoseconds
from naipsd.formats.framing import MAX_RECORD_BYTES, Framing, Records, read_range
from naipsd.formats.request import Request
from naipsd.formats.stream import WORD_BYTES, ByteStream, fields_at
from naipsd.formats.text import Text
from naipsd.settings.reading import ReadOptions, option_name

_TICK_NS = 8.0  # that of CAEN's boards; the file does not state it
_MAX_PERIOD_NS = 0xFFFF  # a choice: longer than any digitiser's
_MAX_FILES_IN_HEADER = 8  # a choice: the files across which one header may be cut

_ONE_CHANNEL_FIELDS = [("event_number", "<u4"), ("time", "<u8"), ("samples", "<u4"), ("period_ns", "<u8")]
_ONE_CHANNEL_HEADER = np.dtype(_ONE_CHANNEL_FIELDS)
_ALL_CHANNELS_HEADER = np.dtype([*_ONE_CHANNEL_FIELDS, ("channels", "<i4")])
_DIFFERENT_HEADER = 1  # the one fault


@dataclass(frozen=True)
class _Layout:
    """The shape of a file's first event, which all the others repeat."""

    samples: int
    period_ns: int
    stated_channels: int | None  # None in a file of one channel

    @classmethod
    def of(cls, *paths: Path) -> "_Layout | None":
        """From the header at the start of these files, or None if they do not begin with one."""
        data = ByteStream(paths).read(0, _ALL_CHANNELS_HEADER.itemsize)
        if len(data) < _ALL_CHANNELS_HEADER.itemsize:
            return None
        (header,) = data.view(_ALL_CHANNELS_HEADER)
        samples = int(header["samples"])
        period_ns = int(header["period_ns"])
        channels = int(header["channels"])
        if not (0 < samples <= MAX_TRACE_SAMPLES and 0 < period_ns <= _MAX_PERIOD_NS):
            return None
        # If that last word were the first sample, so small a count would be a float under 1e-42.
        return cls(samples, period_ns, channels if 0 < channels <= MAX_CHANNELS else None)

    @property
    def header(self) -> np.dtype:
        return _ALL_CHANNELS_HEADER if self.stated_channels else _ONE_CHANNEL_HEADER

    @property
    def channels(self) -> int:
        return self.stated_channels or 1

    @property
    def event_bytes(self) -> int:
        return self.header.itemsize + WORD_BYTES * self.channels * self.samples

    def _walk(self, data: np.ndarray) -> tuple[np.ndarray, int]:
        """See `Framing.walk`. All events have one size, so no kernel is needed."""
        starts = np.arange(0, len(data) - self.header.itemsize + 1, self.event_bytes)
        headers = fields_at(data, starts, self.header)
        differs = (headers["samples"] != self.samples) | (headers["period_ns"] != self.period_ns)
        if self.stated_channels:
            differs |= headers["channels"] != self.stated_channels
        fault = _DIFFERENT_HEADER if differs.any() else 0
        count = int(np.argmax(differs)) if fault else len(data) // self.event_bytes
        return np.arange(count + 1) * self.event_bytes, fault

    @property
    def framing(self) -> Framing:
        expected = f"{self.channels} x {self.samples} samples of {self.period_ns} ns"
        faults = {_DIFFERENT_HEADER: f"its header does not give the first one's {expected}"}
        return Framing("WaveDump 2", self._walk, faults)


class _Source(NamedTuple):
    stream: ByteStream
    layout: _Layout

    @property
    def ends_inside_event(self) -> bool:
        return self.stream.size % self.layout.event_bytes > 0


def _is_text(path: Path) -> bool:
    return re.match(r"event n\.", Text(ByteStream([path])).head(64), re.IGNORECASE) is not None


def _begins_with_event(path: Path) -> bool:
    """Other bytes can pass for one header, but not for two alike, nor for one that gives the file's size."""
    layout = _Layout.of(path)
    stream = ByteStream([path])
    if layout is None or stream.size < layout.event_bytes:
        return False
    second_header = stream.read(layout.event_bytes, layout.header.itemsize)
    _, fault = layout.framing.walk(second_header)
    return not fault


def recognise(path: Path, options: ReadOptions) -> bool:
    """Also true of WaveDump 2's text files, so that reading one can say why it is refused."""
    return _begins_with_event(path) or _is_text(path)


def sampling_period_ns(path: Path) -> float | None:
    layout = _Layout.of(path)
    return None if layout is None else float(layout.period_ns)


def _continues(source: _Source, path: Path) -> bool:
    """Whether this file holds the rest of an event that was cut at the end of `source`."""
    if not source.ends_inside_event:
        return False
    return _Layout.of(path) != source.layout and not _begins_with_event(path)


def _join_files(request: Request) -> list[_Source]:
    sources: list[_Source] = []
    for index, path in enumerate(request.paths):
        if sources and _continues(sources[-1], path):
            sources[-1].stream.append(path)
            continue
        if _is_text(path):
            raise InputError(f"{path}: is text from WaveDump 2, which is not read; have it save binary files")
        layout = _Layout.of(*request.paths[index : index + _MAX_FILES_IN_HEADER])
        if layout is None or layout.event_bytes > MAX_RECORD_BYTES:
            raise ByteStream([path]).error_at(
                0,
                f"not a WaveDump 2 header with a sampling period and 1 to {MAX_TRACE_SAMPLES} samples, for "
                f"an event of up to {MAX_RECORD_BYTES} bytes",
            )
        sources.append(_Source(ByteStream([path]), layout))
    return sources


def _check_period(request: Request, sources: list[_Source]) -> None:
    path_of_period = {source.layout.period_ns: source.stream.paths[0] for source in sources}
    if len(path_of_period) > 1:
        periods = ", but ".join(f"{path} has {period_ns} ns" for period_ns, path in path_of_period.items())
        raise InputError(f"{periods} between samples, by the header at byte offset 0; a run has one period")

    # The workflow uses its configuration's period even if that is the default. The commands use the file's.
    options = request.options
    is_from_configuration = type(options) is not ReadOptions
    is_used = "sample_ns" in options.model_fields_set or is_from_configuration
    period_ns = sources[0].layout.period_ns
    if is_used and options.sample_ns != period_ns:
        request.warn(
            f"{request.name}: its samples are {period_ns} ns apart, but "
            f"{option_name('sample_ns')} is {options.sample_ns:g}, so every time within a pulse is wrong"
        )


def _decode(request: Request, records: Records, layout: _Layout) -> Hits:
    headers = fields_at(records.data, records.starts, layout.header)
    events = records.data[: records.bounds[-1]].view("<f4").reshape(len(records), -1)
    samples = np.ascontiguousarray(events[:, layout.header.itemsize // WORD_BYTES :])
    is_finite = np.isfinite(samples).all(axis=1)
    if not is_finite.all():
        raise records.error_at(int(np.argmin(is_finite)), "damaged: a sample of this event is not a number")
    too_late = headers["time"] * (request.options.tick_ns or _TICK_NS) >= 2.0**63
    if too_late.any():
        cause = f"this event's time is past 2^63 ns; it is damaged, or {option_name('tick_ns')} is wrong"
        raise records.error_at(int(np.argmax(too_late)), cause)

    timestamp_ns, fine_ns = nanoseconds(request, headers["time"], _TICK_NS)
    channels = np.arange(layout.channels)
    if layout.channels == 1:
        channels += channel_in_name(records.stream.paths[0]) or 0
    offsets = np.arange(len(records) * layout.channels + 1) * layout.samples
    return Hits.from_columns(
        offsets,
        samples.ravel(),
        channel=np.tile(channels, len(records)),
        timestamp_ns=np.repeat(timestamp_ns, layout.channels),
        fine_ns=np.repeat(fine_ns, layout.channels),
        event_counter=np.repeat(headers["event_number"], layout.channels),
    )


def read(request: Request) -> Iterator[Hits]:
    if request.part != 0:  # these files are not divided into parts
        return
    sources = _join_files(request)
    _check_period(request, sources)
    for stream, layout in sources:
        for records in read_range(request, stream, layout.framing):
            yield _decode(request, records, layout)
