"""CAEN V1730 events as the board writes them, with RAW, DPP-PSD or ZLE firmware."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.caen import v1730_blocks as blocks
from naipsd.formats.caen.v1730_blocks import CHANNEL, DETAIL, EVENT, SAMPLES, START_WORD
from naipsd.formats.caen.v1730_pattern import PatternFields, not_times
from naipsd.formats.clock import LongCounter, ShortCounters, nanoseconds
from naipsd.formats.framing import (
    Framing,
    Records,
    join_files,
    read_range,
    read_share,
    record_start_before,
    records_at,
)
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, words_of
from naipsd.settings.reading import ReadOptions, option_name

_FRAMING = Framing(
    "V1730",
    lambda data: blocks.walk(words_of(data)),
    {blocks.NO_MARK: "its first word lacks the mark 0xA", blocks.TOO_SHORT: "its size is under 4 words"},
    signature=(0xF0000000, 0xA0000000),
)
# In the order of trial: PSD blocks would also pass for ZLE, and ZLE with nothing left out for RAW.
_LOCATORS = {"PSD": blocks.locate_psd, "ZLE": blocks.locate_zle, "RAW": blocks.locate_raw}
_TRIGGER_TICK_NS = 8.0
_END_BYTES = 1 << 16
_PSD_LAST_OPTION_WITH_TIME, _PSD_FINE_TIME_OPTION = 2, 2


def _firmware_of(path: Path) -> str | None:
    """The firmware whose blocks fit the file's first events."""
    records = records_at(ByteStream([path]), _FRAMING, at_least=4)
    if not len(records):
        return None
    for firmware, locate in _LOCATORS.items():
        rows, misfit = locate(words_of(records.data), records.bounds)
        # A later misfit is damage, which reading will report. One ZLE event can fit by a sample's chance.
        if len(rows) and (misfit < 0 or misfit > (firmware == "ZLE")):
            return firmware
    return None


def _named_board(stream: ByteStream) -> int | None:
    named = re.search(r"board[_-]?([0-9]{1,4})(?![0-9])", stream.paths[0].name, re.IGNORECASE)
    return int(named[1]) if named else None


@dataclass(frozen=True)
class _Located:
    """Hits whose samples are not yet unpacked. `wide` marks the times that have their high bits."""

    words: np.ndarray
    rows: np.ndarray
    headers: np.ndarray
    board: np.ndarray
    ticks: np.ndarray
    wide: np.ndarray

    def psd_word(self, bit: int, after: np.ndarray | int) -> np.ndarray:
        """The word after each hit's samples, zero where this bit of the format word says it is absent."""
        present = (self.rows[:, DETAIL] >> bit) & 1 == 1
        index = self.rows[:, START_WORD] + 1 + self.rows[:, SAMPLES] // 2 + after
        return np.where(present, self.words[np.where(present, index, 0)], 0).astype(np.int64)


class _Decoder:
    """One run. All that it learns at the start, it learns alike in every part."""

    def __init__(self, request: Request, firmware: str) -> None:
        self._request, self._firmware = request, firmware
        self.streams = join_files(request, _FRAMING)
        openings = [records_at(stream, _FRAMING) for stream in self.streams]
        # Boards outside a VME64X crate all give one number, and only the files' names tell them apart.
        claims = {
            (int(words_of(records.data)[1] >> 27), _named_board(records.stream))
            for records in filter(len, openings)
            if _named_board(records.stream) is not None
        }
        self._names_rule = len({number for number, _ in claims}) < len(claims)
        self._tick_ns = request.options.sample_ns if firmware == "PSD" else _TRIGGER_TICK_NS
        self._short = ShortCounters(request, self._tick_ns)
        self._long: dict[ByteStream, LongCounter] = {}
        self._narrow_boards: set[int] = set()
        self.divisible = self._study_clocks(openings)

    def _study_clocks(self, openings: list[Records]) -> bool:
        """Find which boards' times lack high bits. If none do, any part can be unwrapped on its own."""
        latest: dict[int, LongCounter] = {}
        patterns, divisible = PatternFields(), True
        for records in openings:
            hits = self._locate(records)
            first_tick, board = (int(hits.ticks[0]), int(hits.board[0])) if len(hits.rows) else (0, -1)
            counter = LongCounter(47 if self._firmware == "PSD" else 48, first_tick)
            latest[board] = self._long[records.stream] = counter.following(latest.get(board))
            divisible &= bool(hits.wide.all())
            if self._firmware != "PSD":
                patterns.add(hits.board, hits.ticks)
                self._study_end(records.stream, patterns)
        if self._firmware == "PSD":
            return divisible
        divisible &= patterns.boards == patterns.counting
        if not divisible and self._request.part == 0 and patterns.constant:
            self._study_whole(patterns)
        self._narrow_boards = patterns.boards - patterns.counting - patterns.constant
        return divisible

    def _study_end(self, stream: ByteStream, patterns: PatternFields) -> None:
        with suppress(InputError):  # reading reports any damage, with the hits before it
            last_end = record_start_before(stream, _FRAMING, stream.size)
            start = record_start_before(stream, _FRAMING, max(0, last_end - _END_BYTES))
            hits = self._locate(records_at(stream, _FRAMING, start, last_end - start + 1))
            patterns.add(hits.board, hits.ticks)

    def _study_whole(self, patterns: PatternFields) -> None:
        """High bits that are the same at both ends are a time only if the run is too short to change them."""
        for stream in self.streams:
            with suppress(InputError):
                for records in read_range(self._request.seams(), stream, _FRAMING):
                    hits = self._locate(records)
                    patterns.add(hits.board, hits.ticks, follows=records.position > 0)

    def _locate(self, records: Records) -> _Located:
        words = words_of(records.data)
        rows, misfit = _LOCATORS[self._firmware](words, records.bounds)
        if misfit >= 0:
            raise records.damage(misfit, f"damaged: the event's channels do not fit V1730 {self._firmware}")
        if (long := rows[:, SAMPLES] > MAX_TRACE_SAMPLES).any():
            raise records.damage(
                rows[long][0, EVENT], f"a trace is over the limit of {MAX_TRACE_SAMPLES} samples"
            )
        headers = words[(records.starts[rows[:, EVENT]] // 4)[:, None] + np.arange(4)].astype(np.int64)
        board = headers[:, 1] >> 27
        if (named := _named_board(records.stream)) is not None:
            board = np.where(self._names_rule | (board == 0), named, board)
        if self._firmware == "PSD":
            form = rows[:, DETAIL]
            wide = ((form >> 28) & 1 == 1) & ((form >> 24) & 7 <= _PSD_LAST_OPTION_WITH_TIME)
            ticks = (words[rows[:, START_WORD]] & 0x7FFFFFFF).astype(np.int64)
            hits = _Located(words, rows, headers, board, ticks, wide)
            ticks |= wide * (hits.psd_word(28, 0) >> 16) << 31
            return hits
        wide = np.full(len(rows), self._request.options.extended_time is not False)
        ticks = headers[:, 3] | wide * ((headers[:, 1] >> 8) & 0xFFFF) << 32
        return _Located(words, rows, headers, board, ticks, wide)

    def _times(self, records: Records, hits: _Located) -> tuple[np.ndarray, np.ndarray]:
        request, psd = self._request, self._firmware == "PSD"
        narrow = ~hits.wide if psd else ~hits.wide | np.isin(hits.board, list(self._narrow_boards))
        ticks = self._long[records.stream].unwrap(hits.ticks)
        if narrow.any():
            if self.divisible and request.parts > 1:
                raise records.damage(
                    hits.rows[narrow][0, EVENT],
                    "times lose their high bits here, so the run cannot be decoded in parts",
                )
            keys = 16 * hits.board + hits.rows[:, CHANNEL] * psd
            tags, events = hits.ticks & 0xFFFFFFFF, hits.headers[:, 2] & 0xFFFFFF
            ticks[narrow] = self._short.unwrap(keys[narrow], tags[narrow], events[narrow])
        if not psd and (belied := not_times(hits.board, hits.ticks) & ~narrow).any():
            raise records.damage(
                hits.rows[belied][0, EVENT],
                "the time steps back by many seconds, so the header is damaged or its pattern field is not "
                f"the extended time; in that case set {option_name('extended_time')} to false",
            )
        return nanoseconds(request, ticks, self._tick_ns)

    def _psd_columns(self, hits: _Located, fine_ns: np.ndarray) -> dict[str, Any]:
        form = hits.rows[:, DETAIL]
        extras, charges = hits.psd_word(28, 0), hits.psd_word(30, (form >> 28) & 1)
        tick_ns = self._request.options.tick_ns or self._tick_ns
        fine_ticks = np.where((form >> 24) & 7 == _PSD_FINE_TIME_OPTION, (extras & 0x3FF) / 1024, 0)
        return {
            "fine_ns": fine_ns + fine_ticks * tick_ns,
            "energy": charges >> 16,
            "pileup": (charges >> 15) & 1,
            "energy_short": (charges & 0x7FFF).astype(np.uint16),
            "extras_word": extras.astype(np.uint32),
        }

    def _traces(self, words: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._firmware == "RAW":
            return gather(words, 4 * rows[:, START_WORD], rows[:, SAMPLES], np.uint16)
        if self._firmware == "ZLE":
            offsets = offsets_of(rows[:, SAMPLES])
            samples = np.empty(offsets[-1], np.uint16)
            blocks.expand_zle(words, rows, samples)
            return offsets, samples
        offsets, samples = gather(words, 4 * rows[:, START_WORD] + 4, rows[:, SAMPLES], np.uint16)
        samples &= 0x3FFF  # the top bits are digital probes
        if (dual := (rows[:, DETAIL] >> 31 == 1) & (rows[:, SAMPLES] > 0)).any():
            self._request.warn(
                f"{self._request.name}: recorded in dual-trace mode, where two probes take turns. The first "
                "is kept, each sample twice, so the traces have half the usual time resolution"
            )
            pairs = samples.reshape(-1, 2)
            np.copyto(pairs[:, 1], pairs[:, 0], where=np.repeat(dual, rows[:, SAMPLES] // 2))
        return offsets, samples

    def decode(self, records: Records) -> Iterator[Hits]:
        hits = self._locate(records)
        timestamp_ns, fine_ns = self._times(records, hits)
        columns = {
            "board": hits.board,
            "channel": hits.rows[:, CHANNEL],
            "timestamp_ns": timestamp_ns,
            "fine_ns": fine_ns,
            "event_counter": (hits.headers[:, 2] & 0xFFFFFF).astype(np.uint32),
        }
        if self._firmware == "PSD":
            columns |= self._psd_columns(hits, fine_ns)
        # ZLE traces can take far more memory than their words, so unpack a chunk's worth at a time.
        chunk_of = offsets_of(2 * hits.rows[:, SAMPLES])[:-1] // self._request.chunk_bytes
        starts = np.unique(chunk_of, return_index=True)[1].tolist()
        for start, stop in zip(starts, [*starts[1:], None], strict=False):
            chunk = {name: column[start:stop] for name, column in columns.items()}
            yield Hits.from_columns(*self._traces(hits.words, hits.rows[start:stop]), **chunk)


@dataclass(frozen=True)
class Reader:
    """The reader for one firmware."""

    firmware: str

    def recognise(self, path: Path, options: ReadOptions) -> bool:
        return _firmware_of(path) == self.firmware

    def read(self, request: Request) -> Iterator[Hits]:
        decoder = _Decoder(request, self.firmware)
        for stream in decoder.streams:
            if (found := _firmware_of(stream.paths[0])) == "ZLE" and self.firmware == "RAW":
                raise stream.damage(0, f"written by {found} firmware, not {self.firmware}")
        if decoder.divisible:
            for records in read_share(request, decoder.streams, _FRAMING):
                yield from decoder.decode(records)
        elif request.part == 0:
            for stream in decoder.streams:
                for records in read_range(request, stream, _FRAMING):
                    yield from decoder.decode(records)
