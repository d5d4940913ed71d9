"""The reader of CAEN V1730 events as the board writes them, with RAW, DPP-PSD or ZLE firmware.

`v1730_events` finds the hits and `v1730_clock` their times. This module unpacks the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.ragged import offsets_of
from naipsd.formats.bitfields import BitField
from naipsd.formats.caen.v1730_blocks import DETAIL, SAMPLE_MASK, SAMPLES, START_WORD, expand_zle
from naipsd.formats.caen.v1730_clock import V1730Clock
from naipsd.formats.caen.v1730_events import FRAMING, LocatedHits, Locator, PsdWords, firmware_of
from naipsd.formats.framing import Records, join_files, read_part, read_range, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import WORD_BYTES, ByteStream
from naipsd.settings.reading import ReadOptions

# Fields of DPP-PSD.
_DUAL_TRACE = BitField(31, 31)  # of the format word
_FINE_TIME = BitField(9, 0)  # of the extras word, in 1024ths of a tick
_EXTRAS_OPTION_WITH_FINE_TIME = 2
_LONG_CHARGE = BitField(31, 16)  # of the charge word, like the next two
_PILE_UP = BitField(15, 15)
_SHORT_CHARGE = BitField(14, 0)

_SAMPLE_BYTES = 2


def _raw_traces(words: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return gather(words, WORD_BYTES * rows[:, START_WORD], rows[:, SAMPLES], np.uint16)


def _zle_traces(words: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    offsets = offsets_of(rows[:, SAMPLES])
    samples = np.empty(offsets[-1], np.uint16)
    expand_zle(words, rows, samples)
    return offsets, samples


def _psd_traces(request: Request, words: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    after_time_word = rows[:, START_WORD] + 1
    offsets, samples = gather(words, WORD_BYTES * after_time_word, rows[:, SAMPLES], np.uint16)
    samples &= SAMPLE_MASK  # the top bits are digital probes
    is_dual_trace = (_DUAL_TRACE.of(rows[:, DETAIL]) == 1) & (rows[:, SAMPLES] > 0)
    if is_dual_trace.any():
        request.warn(
            f"{request.name}: recorded in dual-trace mode, where two probes take turns. The first "
            "is kept, each sample twice, so the traces have half the usual time resolution"
        )
        pairs = samples.reshape(-1, 2)
        pair_is_dual = np.repeat(is_dual_trace, rows[:, SAMPLES] // 2)
        np.copyto(pairs[:, 1], pairs[:, 0], where=pair_is_dual)
    return offsets, samples


class _Decoder:
    """Turns the records of one run into hits."""

    def __init__(self, request: Request, firmware: str, streams: list[ByteStream]) -> None:
        first_records = [records_at(stream, FRAMING) for stream in streams]
        self._request = request
        self._firmware = firmware
        self._locator = Locator(firmware, request.options.extended_time, first_records)
        self.clock = V1730Clock(request, self._locator, first_records)

    def _psd_columns(self, hits: LocatedHits, fine_ns: np.ndarray) -> dict[str, np.ndarray]:
        psd_words = PsdWords(hits.words, hits.rows)
        extras = psd_words.extras()
        charges = psd_words.charges()
        has_fine_time = psd_words.extras_option == _EXTRAS_OPTION_WITH_FINE_TIME
        fine_ticks = np.where(has_fine_time, _FINE_TIME.of(extras) / (1 << _FINE_TIME.width), 0)
        tick_ns = self._request.options.tick_ns or self.clock.default_tick_ns
        return {
            "fine_ns": fine_ns + fine_ticks * tick_ns,
            "energy": _LONG_CHARGE.of(charges),
            "pileup": _PILE_UP.of(charges),
            "energy_short": _SHORT_CHARGE.of(charges).astype(np.uint16),
            "extras_word": extras.astype(np.uint32),
        }

    def _traces(self, words: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The offsets and samples of these hits."""
        if self._firmware == "RAW":
            return _raw_traces(words, rows)
        if self._firmware == "ZLE":
            return _zle_traces(words, rows)
        return _psd_traces(self._request, words, rows)

    def decode(self, records: Records) -> Iterator[Hits]:
        hits = self._locator.locate(records)
        timestamp_ns, fine_ns = self.clock.times_ns(records, hits)
        columns = {
            "board": hits.board,
            "channel": hits.channel,
            "timestamp_ns": timestamp_ns,
            "fine_ns": fine_ns,
            "event_counter": hits.event_counter.astype(np.uint32),
        }
        if self._firmware == "PSD":
            columns |= self._psd_columns(hits, fine_ns)

        # ZLE traces can take far more memory than their words, so unpack a chunk's worth at a time.
        bytes_before = offsets_of(_SAMPLE_BYTES * hits.rows[:, SAMPLES])[:-1]
        _, chunk_starts = np.unique(bytes_before // self._request.chunk_bytes, return_index=True)
        for start, stop in pairwise([*chunk_starts.tolist(), len(hits.rows)]):
            offsets, samples = self._traces(hits.words, hits.rows[start:stop])
            chunk_columns = {name: column[start:stop] for name, column in columns.items()}
            yield Hits.from_columns(offsets, samples, **chunk_columns)


@dataclass(frozen=True)
class Reader:
    """The reader for one firmware: `RAW`, `PSD` or `ZLE`."""

    firmware: str

    def recognise(self, path: Path, options: ReadOptions) -> bool:
        return firmware_of(path) == self.firmware

    def read(self, request: Request) -> Iterator[Hits]:
        streams = join_files(request, FRAMING)
        decoder = _Decoder(request, self.firmware, streams)
        for stream in streams:
            # ZLE blocks can fit RAW, and would then be read as samples without an error.
            if self.firmware == "RAW" and firmware_of(stream.paths[0]) == "ZLE":
                raise stream.error_at(0, "written by ZLE firmware, not RAW")
        if decoder.clock.divisible:
            for records in read_part(request, streams, FRAMING):
                yield from decoder.decode(records)
        elif request.part == 0:
            for stream in streams:
                for records in read_range(request, stream, FRAMING):
                    yield from decoder.decode(records)
