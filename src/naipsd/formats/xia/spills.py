"""The spills in the two kinds of file that poll2 writes. The layouts are those of PAASS's source.

A .pld file is a series of blocks: HEAD, a DATA block for each spill, and EOF. Each ends in a delimiter.
A .ldf file is a series of buffers of one size. Its DATA buffers hold the spills, cut into numbered chunks.
Positions in this module count 32-bit words from the start of the stream.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.framing import MAX_RECORD_BYTES
from naipsd.formats.stream import WORD_BYTES, ByteStream, head_of, words_of


def _tag(letters: bytes) -> int:
    return int.from_bytes(letters, "little")


_DIR = _tag(b"DIR ")
_HEAD = _tag(b"HEAD")
_DATA = _tag(b"DATA")
_EOF = _tag(b"EOF ")
_LDF_TAGS = (_DIR, _HEAD, _DATA, _EOF, _tag(b"SCAL"), _tag(b"DEAD"), _tag(b"PAC "))
_DELIMITER = 0xFFFFFFFF  # ends a block or a chunk, and pads a buffer

_TAG_AND_SIZE_WORDS = 2  # begin a .ldf buffer, and a .pld DATA block
_LDF_BUFFER_WORDS = 8194
_LDF_CHUNK_HEADER_WORDS = 3  # its size in bytes, the spill's number of chunks, and its index
_PLD_TITLE_LENGTH_WORD = 24  # of the HEAD block; it follows three numbers and four texts

# These three are choices.
_MAX_TITLE_BYTES = 64 << 10
_OVERHEAD_BYTES_PER_PIECE = 512  # what even an empty chunk costs in memory
_READ_AHEAD_WORDS = 16 << 10

_SPILL_TOO_LARGE = f"a spill is over the limit of {MAX_RECORD_BYTES} bytes"


@dataclass
class Spill:
    """One readout of all modules. `pieces` holds its words, by the position at which each piece begins.

    `cut` marks the last spill of a file that was not closed. Such a spill may have no pieces.
    """

    start: int
    pieces: dict[int, np.ndarray] = field(default_factory=dict)
    words: int = 0
    cut: bool = False

    def add(self, position: int, piece: np.ndarray) -> None:
        self.pieces[position] = piece
        self.words += len(piece)

    @property
    def memory_bytes(self) -> int:
        return WORD_BYTES * self.words + _OVERHEAD_BYTES_PER_PIECE * len(self.pieces)


def container_of(path: Path) -> str | None:
    """`ldf` or `pld`, if the file begins like one."""
    first_words = words_of(head_of(path, WORD_BYTES * _TAG_AND_SIZE_WORDS)).tolist()
    if first_words == [_DIR, _LDF_BUFFER_WORDS - _TAG_AND_SIZE_WORDS]:
        return "ldf"
    if first_words[:1] == [_HEAD]:
        return "pld"
    return None


class _WordStream:
    """A stream's words, read some way ahead since spills can be small."""

    def __init__(self, stream: ByteStream) -> None:
        self._stream = stream
        self.size = stream.size // WORD_BYTES
        self.ends_inside_word = stream.size % WORD_BYTES != 0
        self._cache = np.zeros(0, "<u4")
        self._cache_start = 0

    def read(self, position: int, count: int) -> np.ndarray:
        """`count` words, or fewer at the end of the stream."""
        stop = min(position + count, self.size)
        is_cached = self._cache_start <= position <= stop <= self._cache_start + len(self._cache)
        if not is_cached:
            data = self._stream.read(WORD_BYTES * position, WORD_BYTES * max(count, _READ_AHEAD_WORDS))
            self._cache = words_of(data)
            self._cache_start = position
        offset = position - self._cache_start
        return self._cache[offset : offset + count]

    def word(self, position: int) -> int:
        """One word, or 0 beyond the end of the stream."""
        words = self.read(position, 1)
        return int(words[0]) if len(words) else 0

    def error_at(self, position: int, cause: str) -> InputError:
        return self._stream.error_at(WORD_BYTES * position, cause)


def _pld_block_words(words: _WordStream, position: int, tag: int) -> int:
    """The words of a block before its delimiter. If the file is cut, they reach past its end."""
    if tag == _EOF:
        return 1
    if tag == _HEAD:
        title_bytes = words.word(position + _PLD_TITLE_LENGTH_WORD)
        if title_bytes % WORD_BYTES or title_bytes > _MAX_TITLE_BYTES:
            raise words.error_at(position, f"damaged: a .pld header's title cannot have {title_bytes} bytes")
        return _PLD_TITLE_LENGTH_WORD + 1 + title_bytes // WORD_BYTES
    if tag == _DATA:
        spill_words = words.word(position + 1)
        if WORD_BYTES * spill_words > MAX_RECORD_BYTES:
            raise words.error_at(position, _SPILL_TOO_LARGE)
        return _TAG_AND_SIZE_WORDS + spill_words
    raise words.error_at(position, "damaged: a .pld block begins with HEAD, DATA or EOF")


def _pld_spills(words: _WordStream, start: int, stop: int) -> Iterator[Spill]:
    """Only the blocks' lengths show where they begin, so those before `start` are stepped over."""
    position = 0
    tag = _HEAD
    while position < min(stop, words.size):
        tag = words.word(position)
        block_words = _pld_block_words(words, position, tag)
        spill = Spill(position, cut=position + block_words >= words.size)
        if position >= start:
            block = words.read(position, block_words + 1)
            if not spill.cut and block[-1] != _DELIMITER:
                raise words.error_at(position, "damaged: this .pld block does not end where its length says")
            if tag == _DATA:
                spill.add(position + _TAG_AND_SIZE_WORDS, block[_TAG_AND_SIZE_WORDS:block_words])
            yield spill
        if spill.cut:
            return
        position += block_words + 1
    if stop >= words.size and (tag != _EOF or words.ends_inside_word):
        yield Spill(position, cut=True)


class _Chunk(NamedTuple):
    """A piece of a spill in a .ldf file. It is piece `number`, counted from 0, of `total`."""

    position: int
    number: int
    total: int
    payload: np.ndarray

    @property
    def payload_start(self) -> int:
        return self.position + _LDF_CHUNK_HEADER_WORDS

    @property
    def end(self) -> int:
        return self.payload_start + len(self.payload)


def _ldf_chunks(words: _WordStream, buffer_start: int, buffer: np.ndarray) -> Iterator[_Chunk]:
    """The chunks of a DATA buffer."""
    offset = _TAG_AND_SIZE_WORDS
    while offset + _LDF_CHUNK_HEADER_WORDS <= len(buffer):
        payload_offset = offset + _LDF_CHUNK_HEADER_WORDS
        size_bytes, total, number = buffer[offset:payload_offset].tolist()
        if size_bytes == _DELIMITER:  # padding, up to the next chunk or the end of the buffer
            is_content = buffer[offset:] != _DELIMITER
            offset += int(np.argmax(is_content)) if is_content.any() else len(is_content)
            continue
        end = offset + size_bytes // WORD_BYTES
        fits = size_bytes % WORD_BYTES == 0 and payload_offset <= end <= _LDF_BUFFER_WORDS and number < total
        lacks_delimiter = end < len(buffer) and buffer[end] != _DELIMITER
        if not fits or lacks_delimiter:
            cause = "damaged: not the size, count and index of a .ldf chunk"
            raise words.error_at(buffer_start + offset, cause)
        yield _Chunk(buffer_start + offset, number, total, buffer[payload_offset:end])
        offset = end + 1


def _refuse_out_of_sequence(words: _WordStream, chunk: _Chunk, previous: _Chunk | None) -> None:
    """`previous` is the chunk before it, or None if no spill is under way."""
    if previous is None:
        follows = chunk.number == 0
    else:
        follows = chunk.number == previous.number + 1 and chunk.total == previous.total
    if not follows:
        raise words.error_at(
            chunk.position,
            f"damaged: this is chunk {chunk.number} of {chunk.total} of a spill, which does not follow from "
            "the one before",
        )


def _ldf_spills(words: _WordStream, start: int, stop: int) -> Iterator[Spill]:
    """Reads on to the next spill after `stop`, so that every chunk is checked by one part or another."""
    first_buffer_start = start - start % _LDF_BUFFER_WORDS
    in_step = first_buffer_start == 0  # a later buffer may begin with the rest of a spill, which is skipped
    spill: Spill | None = None  # the one under way
    previous: _Chunk | None = None  # its latest chunk
    tag = _DIR
    for buffer_start in range(first_buffer_start, words.size, _LDF_BUFFER_WORDS):
        buffer = words.read(buffer_start, _LDF_BUFFER_WORDS)
        tag = int(buffer[0])
        if tag not in _LDF_TAGS:
            raise words.error_at(buffer_start, "damaged: a .ldf buffer begins with a tag such as DATA or EOF")
        if tag == _EOF and spill is not None:
            raise words.error_at(spill.start, "damaged: the run ends before this spill's last chunk")
        if tag != _DATA:
            continue

        for chunk in _ldf_chunks(words, buffer_start, buffer):
            in_step = in_step or chunk.number == 0
            if not in_step:
                continue
            _refuse_out_of_sequence(words, chunk, previous)
            if spill is None:
                if chunk.position >= stop:
                    return
                spill = Spill(chunk.position)
            spill.add(chunk.payload_start, chunk.payload)
            previous = chunk
            if spill.memory_bytes > MAX_RECORD_BYTES:
                raise words.error_at(spill.start, _SPILL_TOO_LARGE)
            is_complete = chunk.number == chunk.total - 1 and chunk.end < words.size
            if is_complete:
                if spill.start >= start:
                    yield spill
                spill = None
                previous = None

    if spill is not None:
        spill.cut = True
        if spill.start >= start:
            yield spill
    elif stop >= words.size and tag != _EOF:
        yield Spill(words.size, cut=True)


def read_spills(stream: ByteStream, start_byte: int, stop_byte: int) -> Iterator[Spill]:
    """The spills that begin within these bytes."""
    read = _ldf_spills if container_of(stream.paths[0]) == "ldf" else _pld_spills
    return read(_WordStream(stream), start_byte // WORD_BYTES, stop_byte // WORD_BYTES)
