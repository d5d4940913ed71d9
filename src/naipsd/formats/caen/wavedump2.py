"""CAEN WaveDump 2's binary files: events of float samples, with one channel or with all of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_CHANNELS, MAX_TRACE_SAMPLES
from naipsd.formats.caen.wavedump_hits import named_channel
from naipsd.formats.clock import nanoseconds
from naipsd.formats.framing import MAX_RECORD_BYTES, Framing, Records, read_range
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, words_of
from naipsd.formats.text import Text
from naipsd.settings.reading import ReadOptions, option_name

TICK_NS = 8.0
_LONGEST_PERIOD_NS = 0xFFFF
_STAMP = np.dtype([("number", "<u4"), ("time", "<u8")])
# After the stamp: the samples per trace, their period in two words, and perhaps the number of channels.
_SHAPE_WORD, _SHORT_HEADER_WORDS = 3, 6


@dataclass(frozen=True)
class _Layout:
    """That of a file's first event, which all the others repeat."""

    shape: tuple[int, ...]

    @classmethod
    def of(cls, *paths: Path) -> "_Layout | None":
        """The header may itself be cut across files."""
        words = words_of(ByteStream(paths).read(0, 4 * (_SHORT_HEADER_WORDS + 1))).tolist()
        if len(words) <= _SHORT_HEADER_WORDS:
            return None
        samples, period_ns, period_high, count = words[_SHAPE_WORD:]
        if not (0 < samples <= MAX_TRACE_SAMPLES and 0 < period_ns <= _LONGEST_PERIOD_NS) or period_high:
            return None
        # As a float sample, so small a count would be under 1e-42.
        return cls(tuple(words[_SHAPE_WORD : None if 0 < count <= MAX_CHANNELS else -1]))

    @property
    def samples(self) -> int:
        return self.shape[0]

    @property
    def period_ns(self) -> int:
        return self.shape[1]

    @property
    def header_words(self) -> int:
        return _SHAPE_WORD + len(self.shape)

    @property
    def channels(self) -> int:
        return self.shape[-1] if self.header_words > _SHORT_HEADER_WORDS else 1

    @property
    def event_bytes(self) -> int:
        return 4 * (self.header_words + self.channels * self.samples)

    def _walk(self, data: np.ndarray) -> tuple[np.ndarray, int]:
        starts = np.arange(0, len(data) - 4 * self.header_words + 1, self.event_bytes)
        shapes = fields_at(data, starts + 4 * _SHAPE_WORD, np.dtype(("<u4", len(self.shape))))
        unlike = np.flatnonzero((shapes != self.shape).any(axis=1))
        count = unlike[0] if len(unlike) else len(data) // self.event_bytes
        return np.arange(count + 1) * self.event_bytes, int(len(unlike) > 0)

    @property
    def framing(self) -> Framing:
        expected = f"{self.channels} x {self.samples} samples of {self.period_ns} ns"
        return Framing("WaveDump 2", self._walk, {1: f"its header does not give the first one's {expected}"})


def _is_text(path: Path) -> bool:
    return re.match(r"event n\.", Text(ByteStream([path])).opening(64), re.IGNORECASE) is not None


def _confirmed_layout(path: Path) -> _Layout | None:
    """Other bytes can pass for one header, but not for two alike, nor for one that gives the file's size."""
    layout = _Layout.of(path)
    if layout is None:
        return None
    stream = ByteStream([path])
    second = stream.read(layout.event_bytes, 4 * layout.header_words)
    return layout if stream.size >= layout.event_bytes and not layout.framing.walk(second)[1] else None


def recognise(path: Path, options: ReadOptions) -> bool:
    return _confirmed_layout(path) is not None or _is_text(path)


def sampling_period_ns(path: Path) -> float | None:
    layout = _Layout.of(path)
    return None if layout is None else float(layout.period_ns)


def _streams(request: Request) -> list[tuple[ByteStream, _Layout]]:
    """A file that does not begin with an event carries on the one that was cut."""
    streams: list[tuple[ByteStream, _Layout]] = []
    for index, path in enumerate(request.paths):
        cut = bool(streams) and streams[-1][0].size % streams[-1][1].event_bytes > 0
        layout = _Layout.of(*request.paths[index : index + (1 if cut else 8)])
        if cut and (layout is None or (layout != streams[-1][1] and not _confirmed_layout(path))):
            streams[-1][0].append(path)
        elif _is_text(path):
            raise InputError(f"{path}: is text from WaveDump 2, which is not read; have it save binary files")
        elif layout is None or layout.event_bytes > MAX_RECORD_BYTES:
            raise ByteStream([path]).damage(
                0,
                f"not a WaveDump 2 header with a sampling period and 1 to {MAX_TRACE_SAMPLES} samples, for "
                f"an event of up to {MAX_RECORD_BYTES} bytes",
            )
        else:
            streams.append((ByteStream([path]), layout))
    return streams


def _check_period(request: Request, streams: list[tuple[ByteStream, _Layout]]) -> None:
    options = request.options
    periods_ns = {layout.period_ns: stream.paths[0] for stream, layout in streams}
    if len(periods_ns) > 1:
        found = ", but ".join(f"{path} has {period_ns} ns" for period_ns, path in periods_ns.items())
        raise InputError(f"{found} between samples, by the header at byte offset 0; a run has one period")
    # A configuration's period is always put to use, even if it is the default.
    used = "sample_ns" in options.model_fields_set or type(options) is not ReadOptions
    if used and options.sample_ns not in periods_ns:
        request.warn(
            f"{request.name}: its samples are {next(iter(periods_ns))} ns apart, but "
            f"{option_name('sample_ns')} is {options.sample_ns:g}, so every time within a pulse is wrong"
        )


def _decode(request: Request, records: Records, layout: _Layout) -> Hits:
    events = records.data[: records.bounds[-1]].view("<f4").reshape(len(records), -1)
    samples = np.ascontiguousarray(events[:, layout.header_words :])
    stamps = fields_at(records.data, records.starts, _STAMP)
    if not (finite := np.isfinite(samples).all(axis=1)).all():
        raise records.damage(int(np.argmin(finite)), "damaged: a sample of this event is not a number")
    if (late := stamps["time"] * (request.options.tick_ns or TICK_NS) >= 2.0**63).any():
        cause = f"this event's time is past 2^63 ns; it is damaged, or {option_name('tick_ns')} is wrong"
        raise records.damage(int(np.argmax(late)), cause)
    timestamp_ns, fine_ns = nanoseconds(request, stamps["time"], TICK_NS)
    first_channel = (named_channel(records.stream.paths[0]) or 0) if layout.channels == 1 else 0
    return Hits.from_columns(
        np.arange(len(records) * layout.channels + 1) * layout.samples,
        samples.ravel(),
        channel=np.tile(first_channel + np.arange(layout.channels), len(records)),
        timestamp_ns=np.repeat(timestamp_ns, layout.channels),
        fine_ns=np.repeat(fine_ns, layout.channels),
        event_counter=np.repeat(stamps["number"], layout.channels),
    )


def read(request: Request) -> Iterator[Hits]:
    if request.part != 0:
        return
    streams = _streams(request)
    _check_period(request, streams)
    for stream, layout in streams:
        for records in read_range(request, stream, layout.framing):
            yield _decode(request, records, layout)
