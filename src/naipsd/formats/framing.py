"""Stepping through binary records: across files, in chunks, and from the middle of a run.

Each record gives its length, and so where the next begins. To walk the records is to follow those lengths.
A chain is a series of records that a walk passes without a fault.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.order import number_step
from naipsd.formats.request import Request
from naipsd.formats.stream import WORD_BYTES, ByteStream, words_of

# All of these are choices.
MAX_RECORD_BYTES = 128 << 20  # a damaged length must not exhaust the memory
_PROBE_BYTES = 64 << 10  # read first, to see a few records
_LOOK_BACK_BYTES = 1 << 20  # how far before a position the search for a record's start begins
_BOUNDARY_BYTES = 1 << 20  # read on either side of the end of a file or part, to check the clock there
_MIN_CHAIN_RECORDS = 8  # samples can pass for one header, but hardly for this many in a row
_MIN_FIRST_RECORDS = 4  # the same at the start of a file, where only one position is tried
_MAX_CANDIDATES = 20_000  # starts that are tried, which bounds the time spent on a damaged file


@dataclass(frozen=True)
class Framing:
    """How a format's records follow one another.

    `walk` takes bytes that begin with a record, and returns two things. The first is the n + 1 byte offsets
    that bound the n complete records. The second is 0 if the bytes ran out, and otherwise the key in
    `faults` of what is wrong with the next record.
    """

    name: str
    walk: Callable[[np.ndarray], tuple[np.ndarray, int]]
    faults: dict[int, str]
    module_mask: int = 0  # the bits of a record's first word that tell which module wrote it
    signature_mask: int = 0  # the bits of that word that are the same in every record
    signature: int = 0  # their value


@dataclass(frozen=True)
class Records:
    """Whole records in memory. `position` is that of `data[0]` in the stream.

    `bounds` and `fault` are what `Framing.walk` returned for `data`.
    """

    stream: ByteStream
    position: int
    data: np.ndarray
    bounds: np.ndarray
    fault: int

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @property
    def starts(self) -> np.ndarray:
        """The offset in `data` at which each record begins."""
        return self.bounds[:-1]

    @property
    def stops(self) -> np.ndarray:
        """The offset in `data` just after each record."""
        return self.bounds[1:]

    @property
    def end(self) -> int:
        """The position in the stream just after the last record."""
        return self.position + int(self.bounds[-1])

    def error_at(self, record: int, cause: str) -> InputError:
        """The error that names this record's file and byte offset."""
        return self.stream.error_at(self.position + int(self.bounds[record]), cause)


def records_at(
    stream: ByteStream, framing: Framing, position: int = 0, size: int = _PROBE_BYTES, at_least: int = 1
) -> Records:
    """The records within `size` bytes, or within as many more as it takes to find `at_least` of them."""
    while True:
        data = stream.read(position, size)
        bounds, fault = framing.walk(data)
        records = Records(stream, position, data, bounds, fault)
        exhausted = position + size >= stream.size or size >= MAX_RECORD_BYTES
        if len(records) >= at_least or fault or exhausted:
            return records
        size = min(4 * size, MAX_RECORD_BYTES)


def begins_with_record(path: Path, framing: Framing) -> bool:
    """Whether a file begins with a record, as opposed to the rest of one that was cut."""
    stream = ByteStream([path])
    records = records_at(stream, framing, size=4096, at_least=_MIN_FIRST_RECORDS)
    if records.fault:
        return len(records) >= _MIN_FIRST_RECORDS
    return len(records) >= 2 or records.end == stream.size


def _find_chain(data: np.ndarray, framing: Framing) -> np.ndarray | None:
    """The bounds of the first chain of records that runs to the end of `data`, if it is long enough."""
    has_signature = (words_of(data) & framing.signature_mask) == framing.signature
    for word in np.flatnonzero(has_signature)[:_MAX_CANDIDATES].tolist():
        start = WORD_BYTES * word
        bounds, fault = framing.walk(data[start:])
        if not fault and len(bounds) - 1 >= _MIN_CHAIN_RECORDS:
            return start + bounds
    return None


def record_start_before(stream: ByteStream, framing: Framing, position: int) -> int:
    """The last start of a record at or before `position`, without stepping through all that precedes it.

    A walk from a false start either meets a fault or joins the true chain, so the search begins well before
    the position.
    """
    look_back_bytes = _LOOK_BACK_BYTES
    while look_back_bytes <= 2 * MAX_RECORD_BYTES:
        origin = max(0, position - look_back_bytes)
        origin -= origin % WORD_BYTES
        data = stream.read(origin, position - origin)
        if origin == 0:
            bounds, _ = framing.walk(data)
            return int(bounds[-1])
        chain = _find_chain(data, framing)
        if chain is not None:
            return origin + int(chain[-1])
        look_back_bytes *= 4
    raise stream.error_at(position, f"damaged: no {framing.name} records are to be found before this point")


def _module_of(path: Path, framing: Framing) -> int | None:
    """The module that wrote a file which may begin at any byte of a record."""
    for shift in range(WORD_BYTES):
        data = ByteStream([path]).read(shift, _LOOK_BACK_BYTES)
        bounds = _find_chain(data, framing)
        if bounds is not None:
            last_record_start = bounds[-2]
            return int(words_of(data)[last_record_start // WORD_BYTES]) & framing.module_mask
    return None


def _stream_continued_by(path: Path, streams: list[ByteStream], framing: Framing) -> ByteStream:
    """The stream whose cut record this file completes.

    That is normally the latest. But if names give the file's number before the module's, the files of
    several modules alternate. The stream is then found by its last file's name, and by its module.
    """
    candidates = [stream for stream in streams if number_step(stream.paths[-1], path) == 1]
    if len(candidates) > 1 and framing.module_mask:
        module = _module_of(path, framing)
        same_module = [stream for stream in candidates if _module_of(stream.paths[-1], framing) == module]
        candidates = same_module or candidates
    return candidates[-1] if candidates else streams[-1]


def join_files(request: Request, framing: Framing) -> list[ByteStream]:
    """A file that begins with a record begins a stream; any other carries on the record that was cut."""
    streams: list[ByteStream] = []
    for path in request.paths:
        if not streams or begins_with_record(path, framing):
            streams.append(ByteStream([path]))
            continue
        stream = _stream_continued_by(path, streams, framing)
        step = number_step(stream.paths[-1], path)
        if step is not None and step > 1:
            request.warn_in_first_part(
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
        # The records of a chunk all begin in one file, although the last may end in the next.
        bytes_left = min(stop, stream.file_end(position)) - position
        records = records_at(stream, framing, position, min(request.chunk_bytes, bytes_left))
        count = int(np.searchsorted(records.starts, bytes_left))
        if count == 0:
            _refuse_unless_cut_short(records, framing)
            if stop == stream.size:
                request.warn(stream.cut_message(stop - position))
                return
            break
        chunk = Records(stream, position, records.data, records.bounds[: count + 1], fault=0)
        request.enter(*stream.place_of(position))
        request.progress(chunk.end - position)
        position = chunk.end
        yield chunk
    if position != stop:
        raise stream.error_at(stop, "damaged: the records before this point do not end where the next begins")


def _refuse_unless_cut_short(rest: Records, framing: Framing) -> None:
    """Explain why `rest` holds no whole record, unless the stream just ends inside one."""
    if rest.fault:
        raise rest.error_at(0, f"not a {framing.name} record: {framing.faults[rest.fault]}")
    if rest.position + len(rest.data) < rest.stream.size:
        raise rest.error_at(0, f"a {framing.name} record is over the limit of {MAX_RECORD_BYTES} bytes")
    # A damaged length also points past the end, but then whole records follow it.
    bounds = _find_chain(rest.data, framing) if framing.signature_mask else None
    if bounds is not None:
        raise rest.error_at(0, f"damaged: this record's length overruns the {len(bounds) - 1} that follow it")


def _moved_to_record_start(stream: ByteStream, framing: Framing, position: int) -> int:
    if position in (0, stream.size):
        return position
    return record_start_before(stream, framing, position)


def read_part(request: Request, streams: list[ByteStream], framing: Framing) -> Iterator[Records]:
    """The records of this part of the run, for a format of whole words.

    Each part must step exactly onto the start that the next part finds, or it fails. The first part starts
    at a true record, so all of them do.
    """
    for piece in request.pieces([stream.size for stream in streams], _BOUNDARY_BYTES):
        stream = streams[piece.source]
        start = _moved_to_record_start(stream, framing, piece.start)
        stop = _moved_to_record_start(stream, framing, piece.stop)
        yield from read_range(request, stream, framing, start, stop)
