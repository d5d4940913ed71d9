"""The Pixie-16 records within poll2's spills, which hold a block for each module."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.ragged import offsets_of
from naipsd.formats.framing import Framing, Records
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.formats.xia.spills import Spill, container_of, read_spills
from naipsd.settings.reading import option_name

_SEAM_BYTES = 8 << 20  # more than a spill of 13 full modules
_MAX_BATCH_SPILLS = 10_000
_FILLER, _CLOCK_MODULE, _LAST_MODULE, _MAX_MODULE = 0xFFFFFFFF, 1000, 9999, 255
_STATISTICS_HEADER, _OLD_EMPTY_BLOCK = 1, 6
_BAD_BLOCK, _BAD_RECORD = 1, 2
_OR_FIRMWARE = f"; it is damaged, or needs another {option_name('firmware')}"
_FAULTS = {
    _BAD_BLOCK: "damaged: not the length and number of a module's block in a spill",
    _BAD_RECORD: f"a Pixie-16 record does not fit in its module's block{_OR_FIRMWARE}",
}


@kernel
def _walk(words: np.ndarray, ends: np.ndarray, cut: bool, event_mask: int) -> tuple[np.ndarray, int, int]:
    """The first word and length of each record, the word at which the walk stopped, and any fault there."""
    rows = np.empty((len(words) // 4 + 1, 2), np.int64)
    count = position = 0
    for spill in range(len(ends)):
        end, is_cut = ends[spill], cut and spill == len(ends) - 1
        while position < end:
            if words[position] == _FILLER:
                position += 1
                continue
            if position + 2 > end:
                return rows[:count], position, 0 if is_cut else _BAD_BLOCK
            size, module = int(np.int64(words[position])), words[position + 1]
            has_hits, block_end = module <= _MAX_MODULE, position + size
            known = has_hits or module in (_CLOCK_MODULE, _LAST_MODULE)
            if size < 2 or not known or (block_end > end and not is_cut):
                return rows[:count], position, _BAD_BLOCK
            position += 2
            while has_hits and position < min(block_end, end):
                header, length = (
                    (words[position] >> 12) & 0x1F,
                    int(np.int64(words[position]) >> 17) & event_mask,
                )
                if size == _OLD_EMPTY_BLOCK and (header != 4 or length != 4):
                    break
                if length < (1 if header == _STATISTICS_HEADER else 4) or position + length > block_end:
                    return rows[:count], position, _BAD_RECORD
                if position + length > end:
                    return rows[:count], position, 0
                if header != _STATISTICS_HEADER:
                    rows[count, 0], rows[count, 1] = position, length
                    count += 1
                position += length
            position = min(block_end, end)
    return rows[:count], position, 0


@dataclass(frozen=True)
class _Gathered(Records):
    """Records copied end to end. `origins` are their bytes in the stream."""

    origins: np.ndarray

    def damage(self, record: int, cause: str) -> InputError:
        return self.stream.damage(int(self.origins[record]), cause)


def join_files(request: Request) -> list[ByteStream]:
    """A file without a header carries on the one before it."""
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


def _batches(spills: Iterator[Spill], chunk_bytes: int) -> Iterator[list[Spill]]:
    batch: list[Spill] = []
    size = 0
    try:
        for spill in spills:
            batch.append(spill)
            size += 4 * spill.words
            if size >= chunk_bytes or len(batch) >= _MAX_BATCH_SPILLS:
                yield batch
                batch, size = [], 0
    except InputError:
        yield batch  # what precedes the damage
        raise
    yield batch


def _records(
    request: Request, stream: ByteStream, batch: list[Spill], framing: Framing, event_mask: int
) -> Iterator[Records]:
    pieces = {position: piece for spill in batch for position, piece in spill.pieces.items() if len(piece)}
    words = np.concatenate([np.zeros(0, np.uint32), *pieces.values()])
    ends = np.cumsum([spill.words for spill in batch])
    rows, reached, fault = _walk(words, ends, batch[-1].cut, event_mask)

    def bytes_at(places: np.ndarray) -> np.ndarray:
        edges = offsets_of(np.array([len(piece) for piece in pieces.values()], np.int64))[:-1]
        piece = np.searchsorted(edges, places, side="right") - 1
        return 4 * (np.array(list(pieces), np.int64)[piece] + places - edges[piece])

    data = gather(words, 4 * rows[:, 0], 4 * rows[:, 1], np.uint8)[1]
    bounds, record_fault = framing.walk(data)
    records = _Gathered(stream, 0, data, bounds, 0, bytes_at(rows[:, 0]))
    if len(records):
        request.enter(*stream.place_of(int(records.origins[0])))
        yield records
    if record_fault:
        raise records.damage(
            len(records), f"not a Pixie-16 record: {framing.faults[record_fault]}{_OR_FIRMWARE}"
        )
    stopped = int(bytes_at(np.array([reached]))[0]) if reached < len(words) else stream.size
    if fault:
        raise stream.damage(stopped, _FAULTS[fault])
    if batch[-1].cut and stopped < stream.size:
        request.warn(stream.cut_message(stream.size - stopped))
    elif batch[-1].cut:
        request.warn(
            f"{stream.paths[-1]}: ends at byte offset {stream.paths[-1].stat().st_size} without its EOF "
            "mark, so later hits may be lost; the complete hits are kept"
        )


def opening(request: Request, stream: ByteStream, framing: Framing, event_mask: int) -> Records | None:
    """A stream's first records, if it has any. The part that reads them again reports any damage."""
    with suppress(InputError):
        for batch in filter(None, _batches(read_spills(stream, 0, stream.size), 1 << 12)):
            for records in _records(request.seams(), stream, batch, framing, event_mask):
                return records
    return None


def read_share(
    request: Request, streams: list[ByteStream], framing: Framing, event_mask: int
) -> Iterator[Records]:
    """The records of the spills that begin in this part."""
    for index, start, stop in request.shares([stream.size for stream in streams], _SEAM_BYTES):
        reached = start
        for batch in filter(None, _batches(read_spills(streams[index], start, stop), request.chunk_bytes)):
            yield from _records(request, streams[index], batch, framing, event_mask)
            request.progress(max(0, 4 * batch[-1].start - reached))
            reached = max(reached, 4 * batch[-1].start)
        request.progress(stop - reached)
