"""The Pixie-16 records within the spills of poll2, the acquisition program of PAASS.

A spill is one readout of all modules, and holds a block for each. A block is its length in words, the
module's number, and that module's records. The layout and the special numbers are those of PAASS's source.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.ragged import offsets_of
from naipsd.formats.framing import Records
from naipsd.formats.request import Request
from naipsd.formats.stream import WORD_BYTES, ByteStream
from naipsd.formats.xia.pixie16_layout import Layout
from naipsd.formats.xia.spills import Spill, container_of, read_spills
from naipsd.settings.reading import option_name

_BOUNDARY_BYTES = 8 << 20  # more than a spill of 13 full modules
_MAX_BATCH_SPILLS = 10_000  # a choice, which bounds the memory that tiny spills take
_FIRST_BATCH_BYTES = 4096  # a choice: enough to see the first records

_FILLER = 0xFFFFFFFF
_BLOCK_HEADER_WORDS = 2
_MAX_MODULE = 255  # a choice: more than any system has
_WALL_CLOCK_MODULE = 1000  # its block holds the time of day
_END_OF_SPILL_MODULE = 9999
_EMPTY_BLOCK_WORDS = 6  # PAASS skips a block of this length, but it may hold one hit without a trace
_STATISTICS_HEADER_WORDS = 1  # the header length that marks a record of statistics

# As in `pixie16_layout`. They are repeated because numba's cache sees a change only in a kernel's file.
_FIXED_WORDS = 4
_HEADER_LENGTH_SHIFT = 12
_HEADER_LENGTH_MASK = 0x1F
_EVENT_LENGTH_SHIFT = 17

_BAD_BLOCK = 1
_BAD_RECORD = 2
_OR_FIRMWARE = f"; it is damaged, or needs another {option_name('firmware')}"
_FAULTS = {
    _BAD_BLOCK: "damaged: not the length and number of a module's block in a spill",
    _BAD_RECORD: f"a Pixie-16 record does not fit in its module's block{_OR_FIRMWARE}",
}


@kernel
def _find_records(
    words: np.ndarray, spill_ends: np.ndarray, last_is_cut: bool, event_length_mask: int
) -> tuple[np.ndarray, int, int]:
    """Step through spills that lie end to end.

    Returns a row of first word and length for each hit's record, the word at which the walk stopped, and
    the fault there or 0.
    """
    rows = np.empty((len(words) // _FIXED_WORDS + 1, 2), np.int64)
    count = 0
    position = 0
    for spill in range(len(spill_ends)):
        spill_end = spill_ends[spill]
        is_cut = last_is_cut and spill == len(spill_ends) - 1
        while position < spill_end:
            if words[position] == _FILLER:
                position += 1
                continue
            if position + _BLOCK_HEADER_WORDS > spill_end:
                return rows[:count], position, 0 if is_cut else _BAD_BLOCK

            block_words = int(np.int64(words[position]))
            module = words[position + 1]
            block_end = position + block_words
            has_records = module <= _MAX_MODULE
            is_known = has_records or module in (_WALL_CLOCK_MODULE, _END_OF_SPILL_MODULE)
            overruns_spill = block_end > spill_end and not is_cut
            if block_words < _BLOCK_HEADER_WORDS or not is_known or overruns_spill:
                return rows[:count], position, _BAD_BLOCK
            position += _BLOCK_HEADER_WORDS

            while has_records and position < min(block_end, spill_end):
                header_words = (words[position] >> _HEADER_LENGTH_SHIFT) & _HEADER_LENGTH_MASK
                event_words = int(np.int64(words[position]) >> _EVENT_LENGTH_SHIFT) & event_length_mask
                is_bare_hit = header_words == _FIXED_WORDS and event_words == _FIXED_WORDS
                if block_words == _EMPTY_BLOCK_WORDS and not is_bare_hit:
                    break
                is_statistics = header_words == _STATISTICS_HEADER_WORDS
                fewest_words = _STATISTICS_HEADER_WORDS if is_statistics else _FIXED_WORDS
                if event_words < fewest_words or position + event_words > block_end:
                    return rows[:count], position, _BAD_RECORD
                if position + event_words > spill_end:  # the file ends inside this record
                    return rows[:count], position, 0
                if not is_statistics:
                    rows[count, 0] = position
                    rows[count, 1] = event_words
                    count += 1
                position += event_words
            position = min(block_end, spill_end)
    return rows[:count], position, 0


@dataclass(frozen=True)
class _CopiedRecords(Records):
    """Records that were copied out of their spills. `origins` are their positions in the stream."""

    origins: np.ndarray

    def error_at(self, record: int, cause: str) -> InputError:
        return self.stream.error_at(int(self.origins[record]), cause)


class _JoinedSpills:
    """The `words` of several spills end to end, without the container's words between their pieces."""

    def __init__(self, spills: list[Spill]) -> None:
        pieces = {}
        for spill in spills:
            pieces.update({start: piece for start, piece in spill.pieces.items() if len(piece)})
        self.words = np.concatenate([np.zeros(0, np.uint32), *pieces.values()])
        self.spill_ends = np.cumsum([spill.words for spill in spills])
        piece_sizes = np.array([len(piece) for piece in pieces.values()], np.int64)
        self._starts_here = offsets_of(piece_sizes)[:-1]
        self._starts_in_stream = np.array(list(pieces), np.int64)

    def stream_positions(self, indices: np.ndarray) -> np.ndarray:
        """The byte of the stream that each of these words came from."""
        piece = np.searchsorted(self._starts_here, indices, side="right") - 1
        within_piece = indices - self._starts_here[piece]
        return WORD_BYTES * (self._starts_in_stream[piece] + within_piece)


def join_files(request: Request) -> list[ByteStream]:
    """A file with a header begins a stream, and one without carries on the file before it."""
    streams: list[ByteStream] = []
    for path in request.paths:
        if container_of(path):
            streams.append(ByteStream([path]))
        elif streams:
            streams[-1].append(path)
        else:
            raise InputError(
                f"{path}: has no .ldf or .pld header at byte offset 0, as the run's later files do"
            )
    return streams


def _batches(spills: Iterator[Spill], batch_bytes: int) -> Iterator[list[Spill]]:
    """The spills in lists of about `batch_bytes`, none of them empty."""
    batch: list[Spill] = []
    size_bytes = 0
    try:
        for spill in spills:
            batch.append(spill)
            size_bytes += WORD_BYTES * spill.words
            if size_bytes >= batch_bytes or len(batch) >= _MAX_BATCH_SPILLS:
                yield batch
                batch = []
                size_bytes = 0
    except InputError:
        if batch:
            yield batch  # what precedes the damage
        raise
    if batch:
        yield batch


def _warn_of_cut(request: Request, stream: ByteStream, lost_bytes: int) -> None:
    if lost_bytes > 0:
        request.warn(stream.cut_message(lost_bytes))
    else:
        request.warn(
            f"{stream.paths[-1]}: ends at byte offset {stream.paths[-1].stat().st_size} without its EOF "
            "mark, so later hits may be lost; the complete hits are kept"
        )


def _records_in(
    request: Request, stream: ByteStream, batch: list[Spill], layout: Layout
) -> Iterator[Records]:
    """Yield the batch's sound records, if it has any, and then report any damage that follows them."""
    joined = _JoinedSpills(batch)
    is_cut = batch[-1].cut
    rows, stop_word, block_fault = _find_records(
        joined.words, joined.spill_ends, is_cut, layout.event_length.largest
    )
    first_words, event_words = rows.T
    _, data = gather(joined.words, WORD_BYTES * first_words, WORD_BYTES * event_words, np.uint8)
    bounds, record_fault = layout.framing.walk(data)
    origins = joined.stream_positions(first_words)
    records = _CopiedRecords(stream, position=0, data=data, bounds=bounds, fault=0, origins=origins)
    if len(records):
        request.enter(*stream.place_of(int(origins[0])))
        yield records

    if record_fault:
        cause = f"not a Pixie-16 record: {layout.framing.faults[record_fault]}{_OR_FIRMWARE}"
        raise records.error_at(len(records), cause)
    stop_byte = stream.size
    if stop_word < len(joined.words):
        stop_byte = int(joined.stream_positions(np.array([stop_word]))[0])
    if block_fault:
        raise stream.error_at(stop_byte, _FAULTS[block_fault])
    if is_cut:
        _warn_of_cut(request, stream, lost_bytes=stream.size - stop_byte)


def first_records(request: Request, stream: ByteStream, layout: Layout) -> Records | None:
    """A stream's first records, if it has any. The part that reads them again reports any damage."""
    silent_request = request.boundaries_only()
    with suppress(InputError):
        for batch in _batches(read_spills(stream, 0, stream.size), _FIRST_BATCH_BYTES):
            for records in _records_in(silent_request, stream, batch, layout):
                return records
    return None


def read_part(request: Request, streams: list[ByteStream], layout: Layout) -> Iterator[Records]:
    """The records of the spills that begin in this part."""
    for piece in request.pieces([stream.size for stream in streams], _BOUNDARY_BYTES):
        stream = streams[piece.source]
        reported_byte = piece.start
        for batch in _batches(read_spills(stream, piece.start, piece.stop), request.chunk_bytes):
            yield from _records_in(request, stream, batch, layout)
            reached_byte = max(reported_byte, WORD_BYTES * batch[-1].start)
            request.progress(reached_byte - reported_byte)
            reported_byte = reached_byte
        request.progress(piece.stop - reported_byte)
