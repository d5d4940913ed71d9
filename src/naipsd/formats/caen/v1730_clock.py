"""The times of V1730 hits.

An extended time has 47 or 48 bits, and can be unwrapped anywhere in a run. The time tag alone wraps within
seconds, so it must be followed from the run's start, and such a run cannot be decoded in parts.
"""

from contextlib import suppress

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.caen.v1730_blocks import CHANNELS
from naipsd.formats.caen.v1730_events import FRAMING, TIME_TAG, LocatedHits, Locator
from naipsd.formats.caen.v1730_pattern import PatternFields, impossible_steps
from naipsd.formats.clock import LongCounter, ShortCounters, nanoseconds
from naipsd.formats.framing import Records, read_range, record_start_before, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream
from naipsd.settings.reading import option_name

_TRIGGER_TICK_NS = 8.0  # RAW and ZLE; DPP-PSD counts samples
_EXTENDED_TIME_BITS = 48
_PSD_EXTENDED_TIME_BITS = 47
_TAIL_BYTES = 64 << 10  # a choice: how much of a stream's end is looked at


class V1730Clock:
    """Unwraps the times of one run.

    It first looks at both ends of each stream, to learn which boards have extended times. Every part of the
    run does so alike. `divisible` then says whether the run can be decoded in parts.
    """

    def __init__(self, request: Request, locator: Locator, first_records: list[Records]) -> None:
        self._request = request
        self._locator = locator
        self._is_psd = locator.firmware == "PSD"
        self.default_tick_ns = request.options.sample_ns if self._is_psd else _TRIGGER_TICK_NS
        self._short_counters = ShortCounters(request, self.default_tick_ns)
        self._boards_with_tag_only: set[int] = set()

        first_hits = {records.stream: locator.locate(records) for records in first_records}
        self._long_counters = self._long_counters_from(first_hits)
        self.divisible = all(hits.is_extended.all() for hits in first_hits.values())
        if not self._is_psd:  # DPP-PSD says in each block whether its times are extended
            self._judge_pattern_fields(first_hits)

    def _long_counters_from(self, first_hits: dict[ByteStream, LocatedHits]) -> dict[ByteStream, LongCounter]:
        """A counter for each stream, which carries on from the same board's stream before it."""
        bits = _PSD_EXTENDED_TIME_BITS if self._is_psd else _EXTENDED_TIME_BITS
        counters = {}
        latest_of_board: dict[int | None, LongCounter] = {}
        for stream, hits in first_hits.items():
            has_hits = len(hits.rows) > 0
            first_tick = int(hits.ticks[0]) if has_hits else 0
            board = int(hits.board[0]) if has_hits else None
            counters[stream] = LongCounter(bits, first_tick).following(latest_of_board.get(board))
            latest_of_board[board] = counters[stream]
        return counters

    def _judge_pattern_fields(self, first_hits: dict[ByteStream, LocatedHits]) -> None:
        patterns = PatternFields()
        for stream, hits in first_hits.items():
            patterns.add(hits.board, hits.ticks)
            self._add_tail(stream, patterns)
        if patterns.counting != patterns.boards:
            self.divisible = False
        # A field that is the same at both ends is a time only if the run is too short to change it.
        if not self.divisible and self._request.part == 0 and patterns.constant:
            for stream in first_hits:
                self._add_whole(stream, patterns)
        self._boards_with_tag_only = patterns.boards - patterns.counting - patterns.constant

    def _add_tail(self, stream: ByteStream, patterns: PatternFields) -> None:
        with suppress(InputError):  # reading reports any damage, with the hits before it
            stop = record_start_before(stream, FRAMING, stream.size)
            start = record_start_before(stream, FRAMING, max(0, stop - _TAIL_BYTES))
            hits = self._locator.locate(records_at(stream, FRAMING, start, stop - start + 1))
            patterns.add(hits.board, hits.ticks)

    def _add_whole(self, stream: ByteStream, patterns: PatternFields) -> None:
        silent_request = self._request.boundaries_only()
        with suppress(InputError):
            for records in read_range(silent_request, stream, FRAMING):
                hits = self._locator.locate(records)
                patterns.add(hits.board, hits.ticks, follows=records.position > 0)

    def times_ns(self, records: Records, hits: LocatedHits) -> tuple[np.ndarray, np.ndarray]:
        """The times as whole nanoseconds, and the fraction that remains. Chunks must come in order."""
        tag_only = ~hits.is_extended | np.isin(hits.board, list(self._boards_with_tag_only))
        ticks = self._long_counters[records.stream].unwrap(hits.ticks)
        if tag_only.any():
            ticks[tag_only] = self._unwrap_tags(records, hits, tag_only)
        if not self._is_psd:
            impossible = impossible_steps(hits.board, hits.ticks) & ~tag_only
            if impossible.any():
                raise records.error_at(
                    hits.first_event(impossible),
                    "the time steps back by many seconds, so the header is damaged or its pattern field is "
                    f"not the extended time; in that case set {option_name('extended_time')} to false",
                )
        return nanoseconds(self._request, ticks, self.default_tick_ns)

    def _unwrap_tags(self, records: Records, hits: LocatedHits, chosen: np.ndarray) -> np.ndarray:
        if self.divisible and self._request.parts > 1:
            raise records.error_at(
                hits.first_event(chosen),
                "times lose their high bits here, so the run cannot be decoded in parts",
            )
        # With DPP-PSD each channel triggers by itself, so only its hits are in order of time.
        keys = CHANNELS * hits.board + hits.channel if self._is_psd else hits.board
        tags = TIME_TAG.of(hits.ticks)
        return self._short_counters.unwrap(keys[chosen], tags[chosen], hits.event_counter[chosen])
