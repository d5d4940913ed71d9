"""Stepping through binary records: across files, in chunks, and from the middle of a run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.order import number_step
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, words_of

MAX_RECORD_BYTES = 1 << 27
_PROBE_BYTES = 1 << 16
_RUN_UP_BYTES = 1 << 20
_SEAM_BYTES = 1 << 20
_RUN_UP_RECORDS = 8
_MAX_CANDIDATES = 20_000


@dataclass(frozen=True)
class Framing:
    """How a format's records follow one another.

    `walk` takes bytes that begin with a record. It returns the n + 1 bounds of the complete records, and 0
    if the bytes ran out, else the key in `faults` of what is wrong with the next record.
    """

    name: str
    walk: Callable[[np.ndarray], tuple[np.ndarray, int]]
    faults: dict[int, str]
    # The bits of a record's first word that tell its module, and a mask and value that every such word fits.
    module_mask: int = 0
    signature: tuple[int, int] = (0, 0)


@dataclass(frozen=True)
class Records:
    """Whole records in memory. `position` is that of `data[0]` in the stream."""

    stream: ByteStream
    position: int
    data: np.ndarray
    bounds: np.ndarray
    fault: int

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def starts(self) -> np.ndarray:
        return self.bounds[:-1]

    @property
    def end(self) -> int:
        return self.position + int(self.bounds[-1])

    def damage(self, record: int, cause: str) -> InputError:
        return self.stream.damage(self.position + int(self.bounds[record]), cause)


def records_at(
    stream: ByteStream, framing: Framing, position: int = 0, size: int = _PROBE_BYTES, at_least: int = 1
) -> Records:
    """The records within `size` bytes, or within as many more as it takes to find `at_least` of them."""
    while True:
        data = stream.read(position, size)
        records = Records(stream, position, data, *framing.walk(data))
        exhausted = position + size >= stream.size or size >= MAX_RECORD_BYTES
        if len(records) >= at_least or records.fault or exhausted:
            return records
        size = min(4 * size, MAX_RECORD_BYTES)


def opens_cleanly(path: Path, framing: Framing) -> bool:
    """Whether a file begins with a record. Samples can pass for one header, but hardly for a chain."""
    stream = ByteStream([path])
    records = records_at(stream, framing, size=4096, at_least=4)
    if records.fault:
        return len(records) >= 4
    return len(records) >= 2 or records.end == stream.size


def _chain_in(data: np.ndarray, framing: Framing, before: int) -> np.ndarray | None:
    """The bounds of records that run unbroken to the end of `data`, several of them before byte `before`."""
    mask, value = framing.signature
    for word in np.flatnonzero(words_of(data[:before]) & mask == value)[:_MAX_CANDIDATES].tolist():
        bounds, fault = framing.walk(data[4 * word :])
        if not fault and len(bounds) > _RUN_UP_RECORDS and 4 * word + bounds[_RUN_UP_RECORDS] <= before:
            return bounds + 4 * word
    return None


def record_start_before(stream: ByteStream, framing: Framing, position: int) -> int:
    """The last start of a record at or before `position`, without stepping through all that precedes it.

    A false start either breaks or joins the true chain, so the search begins well before the position.
    """
    run_up = _RUN_UP_BYTES
    while run_up <= 2 * MAX_RECORD_BYTES:
        origin = max(0, position - run_up) // 4 * 4
        data = stream.read(origin, position - origin)
        bounds = framing.walk(data)[0] if origin == 0 else _chain_in(data, framing, len(data))
        if bounds is not None:
            return origin + int(bounds[-1])
        run_up *= 4
    raise stream.damage(position, f"damaged: no {framing.name} records are to be found before this point")


def _module_within(path: Path, framing: Framing) -> int | None:
    """The module that wrote a file which may begin at any byte of a record."""
    for shift in range(4):
        data = ByteStream([path]).read(shift, _RUN_UP_BYTES)
        bounds = _chain_in(data, framing, len(data))
        if bounds is not None:
            return int(words_of(data)[bounds[-2] // 4]) & framing.module_mask
    return None


def _stream_continued_by(path: Path, streams: list[ByteStream], framing: Framing) -> ByteStream:
    """Normally the latest; but the parts of several modules alternate if the part's number comes first."""
    named = [stream for stream in streams if number_step(stream.paths[-1], path) == 1]
    if len(named) > 1 and framing.module_mask:
        module = _module_within(path, framing)
        named = [stream for stream in named if _module_within(stream.paths[-1], framing) == module] or named
    return (named or streams)[-1]


def join_files(request: Request, framing: Framing) -> list[ByteStream]:
    """A file that begins with a record begins a stream; any other carries on the record that was cut."""
    streams: list[ByteStream] = []
    for path in request.paths:
        if not streams or opens_cleanly(path, framing):
            streams.append(ByteStream([path]))
            continue
        stream = _stream_continued_by(path, streams, framing)
        if (number_step(stream.paths[-1], path) or 1) > 1:
            request.warn_of_run(
                f"{path}: is read as carrying on from {stream.paths[-1].name}, but by their numbers a file "
                "between them is missing"
            )
        stream.append(path)
    return streams


def read_range(
    request: Request, stream: ByteStream, framing: Framing, start: int = 0, stop: int | None = None
) -> Iterator[Records]:
    """The records from byte `start`, which must end exactly at `stop` unless that is the stream's end."""
    stop = stream.size if stop is None else stop
    position = start
    while position < stop:
        room = min(stop, stream.file_end(position)) - position  # a chunk's records all begin in one file
        records = records_at(stream, framing, position, min(request.chunk_bytes, room))
        count = int(np.searchsorted(records.starts, room))
        if count:
            request.enter(*stream.place_of(position))
            kept = Records(stream, position, records.data, records.bounds[: count + 1], 0)
            request.progress(kept.end - position)
            position = kept.end
            yield kept
        elif records.fault:
            raise records.damage(0, f"not a {framing.name} record: {framing.faults[records.fault]}")
        elif position + len(records.data) < stream.size:
            raise records.damage(0, f"a {framing.name} record is over the limit of {MAX_RECORD_BYTES} bytes")
        else:
            _check_cut(records, framing)
            if stop == stream.size:
                request.warn(stream.cut_message(stop - position))
                return
            break
    if position != stop:
        raise stream.damage(stop, "damaged: the records before this point do not end where the next begins")


def _check_cut(rest: Records, framing: Framing) -> None:
    """A damaged length also points past the end, but then whole records follow it."""
    if framing.signature[0] and (bounds := _chain_in(rest.data, framing, len(rest.data))) is not None:
        raise rest.damage(0, f"damaged: this record's length overruns the {len(bounds) - 1} that follow it")


def read_share(request: Request, streams: list[ByteStream], framing: Framing) -> Iterator[Records]:
    """This part's records, for a format of whole words.

    Each part steps exactly onto the start that the next part finds, or fails, so all starts are true ones.
    """
    for index, *share in request.shares([stream.size for stream in streams], _SEAM_BYTES):
        stream = streams[index]
        start, stop = (
            edge if edge in (0, stream.size) else record_start_before(stream, framing, edge) for edge in share
        )
        yield from read_range(request, stream, framing, start, stop)
