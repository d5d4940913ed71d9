"""The spills in the two kinds of file that poll2 writes: .ldf, of fixed buffers, and .pld."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from naipsd.formats.framing import MAX_RECORD_BYTES
from naipsd.formats.stream import ByteStream, head_of, words_of

END = 0xFFFFFFFF
_DIR, _HEAD, _DATA, _EOF, *_OTHER_TAGS = words_of(
    np.frombuffer(b"DIR HEADDATAEOF SCALDEADPAC ", "u1")
).tolist()
_BUFFER_WORDS = 8194
_CHUNK_HEADER_WORDS = 3
_PLD_TITLE_WORD = 24  # the title's length in bytes, after the numbers and the four texts
_LONGEST_TITLE_BYTES = 1 << 16
_BYTES_PER_PIECE = 512  # what even an empty chunk costs in memory
_WINDOW_WORDS = 1 << 14


@dataclass
class Spill:
    """One readout of all modules: its pieces, by the word of the stream at which each begins.

    `cut` marks the last one of a file that was not closed. It may have no pieces.
    """

    start: int
    pieces: dict[int, np.ndarray] = field(default_factory=dict)
    words: int = 0
    cut: bool = False

    def add(self, position: int, piece: np.ndarray) -> None:
        self.pieces[position] = piece
        self.words += len(piece)


def container_of(path: Path) -> str | None:
    """`ldf` or `pld`, if the file opens like one."""
    words = words_of(head_of(path, 4 * (_PLD_TITLE_WORD + 1))).tolist()
    if words[:2] == [_DIR, _BUFFER_WORDS - 2]:
        return "ldf"
    return "pld" if words[:1] == [_HEAD] else None


class _Words:
    """A stream's words, read some way ahead since spills can be small."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream, self.size = stream, stream.size // 4
        self._start, self._held = 0, np.zeros(0, "<u4")

    def read(self, position: int, count: int) -> np.ndarray:
        if not self._start <= position <= min(position + count, self.size) <= self._start + len(self._held):
            self._start = position
            self._held = words_of(self._stream.read(4 * position, 4 * max(count, _WINDOW_WORDS)))
        return self._held[position - self._start :][:count]


def _pld_block(stream: ByteStream, words: _Words, position: int) -> tuple[int, int]:
    """A block's tag, and its words before the closing END. In a cut header they reach past the stream."""
    opening = words.read(position, 2).tolist()
    if opening[0] == _EOF:
        return _EOF, 1
    if opening[0] == _HEAD:
        title_bytes = int(words.read(position + _PLD_TITLE_WORD, 1).sum())
        if title_bytes % 4 or title_bytes > _LONGEST_TITLE_BYTES:
            raise stream.damage(
                4 * position, f"damaged: a .pld header's title cannot have {title_bytes} bytes"
            )
        return _HEAD, _PLD_TITLE_WORD + 1 + title_bytes // 4
    if opening[0] != _DATA:
        raise stream.damage(4 * position, "damaged: a .pld block begins with HEAD, DATA or EOF")
    if 4 * sum(opening[1:]) > MAX_RECORD_BYTES:
        raise stream.damage(4 * position, f"a spill is over the limit of {MAX_RECORD_BYTES} bytes")
    return _DATA, 2 + sum(opening[1:])


def _pld_spills(stream: ByteStream, start: int, stop: int) -> Iterator[Spill]:
    words, position, tag = _Words(stream), 0, _HEAD
    while position < min(stop, words.size):
        tag, length = _pld_block(stream, words, position)
        spill = Spill(position, cut=position + length >= words.size)
        if position >= start:
            block = words.read(position, length + 1)
            if not spill.cut and block[-1] != END:
                raise stream.damage(
                    4 * position, "damaged: this .pld block does not end where its length says"
                )
            if tag == _DATA:
                spill.add(position + 2, block[2:length])
            yield spill
        if spill.cut:
            return
        position += length + 1
    if stop >= words.size and (tag != _EOF or stream.size % 4):
        yield Spill(position, cut=True)


def _ldf_chunks(
    stream: ByteStream, origin: int, buffer: np.ndarray
) -> Iterator[tuple[int, int, int, np.ndarray]]:
    """A DATA buffer's chunks: first word, the spill's number of chunks, index and payload."""
    place = 2
    while place + _CHUNK_HEADER_WORDS <= len(buffer):
        size_bytes, count, index = buffer[place : place + _CHUNK_HEADER_WORDS].tolist()
        if size_bytes == END:
            filled = buffer[place:] != END
            place += int(np.argmax(filled)) if filled.any() else len(filled)
            continue
        end = place + size_bytes // 4
        fits = size_bytes % 4 == 0 and place + _CHUNK_HEADER_WORDS <= end <= _BUFFER_WORDS and index < count
        if not fits or (end < len(buffer) and buffer[end] != END):
            raise stream.damage(
                4 * (origin + place), "damaged: not the size, count and index of a .ldf chunk"
            )
        yield origin + place, count, index, buffer[place + _CHUNK_HEADER_WORDS : end]
        place = end + 1


def _ldf_spills(stream: ByteStream, start: int, stop: int) -> Iterator[Spill]:
    """Reads on to the next spill after `stop`, so that every chunk is checked by one part or another."""
    words, spill, tag, total = _Words(stream), None, _DIR, 0
    first_buffer = start - start % _BUFFER_WORDS
    found_first, resume = first_buffer == 0, first_buffer
    for origin in range(first_buffer, words.size, _BUFFER_WORDS):
        buffer = words.read(origin, _BUFFER_WORDS)
        if (tag := int(buffer[0])) not in (_DIR, _HEAD, _DATA, _EOF, *_OTHER_TAGS):
            raise stream.damage(4 * origin, "damaged: a .ldf buffer begins with a tag such as DATA or EOF")
        for position, count, index, payload in _ldf_chunks(stream, origin, buffer) if tag == _DATA else ():
            found_first |= index == 0
            if not found_first:
                continue
            if (index, count) != ((len(spill.pieces), total) if spill else (0, count)):
                cause = f"damaged: this is chunk {index} of {count} of a spill, which does not follow from"
                raise stream.damage(4 * position, f"{cause} the one before")
            if index == 0 and position >= stop:
                return
            spill, total = spill or Spill(position), count
            spill.add(position + _CHUNK_HEADER_WORDS, payload)
            if 4 * spill.words + _BYTES_PER_PIECE * len(spill.pieces) > MAX_RECORD_BYTES:
                raise stream.damage(4 * spill.start, f"a spill is over the limit of {MAX_RECORD_BYTES} bytes")
            resume = position + _CHUNK_HEADER_WORDS + len(payload)
            if index == count - 1 and resume < words.size:
                if spill.start >= start:
                    yield spill
                spill = None
        if spill and tag == _EOF:
            raise stream.damage(4 * spill.start, "damaged: the run ends before this spill's last chunk")
    if spill:
        spill.cut = True
        if spill.start >= start:
            yield spill
    elif stop >= words.size and tag != _EOF:
        yield Spill(words.size, cut=True)


def read_spills(stream: ByteStream, start_byte: int, stop_byte: int) -> Iterator[Spill]:
    """Those that begin within these bytes."""
    read = _ldf_spills if container_of(stream.paths[0]) == "ldf" else _pld_spills
    return read(stream, start_byte // 4, stop_byte // 4)
