"""The hits within V1730 events: where each is, and its board and recorded time.

`v1730_blocks` describes the layout.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.formats.bitfields import BitField
from naipsd.formats.caen import v1730_blocks as blocks
from naipsd.formats.framing import Framing, Records, records_at
from naipsd.formats.stream import WORD_BYTES, ByteStream, words_of

FRAMING = Framing(
    "V1730",
    lambda data: blocks.walk(words_of(data)),
    {blocks.NO_MARK: "its first word lacks the mark 0xA", blocks.TOO_SHORT: "its size is under 4 words"},
    signature_mask=0xF << blocks.HEADER_MARK_SHIFT,
    signature=blocks.HEADER_MARK << blocks.HEADER_MARK_SHIFT,
)
# In the order of trial: PSD blocks would also pass for ZLE, and ZLE with nothing left out for RAW.
_LOCATORS = {"PSD": blocks.locate_psd, "ZLE": blocks.locate_zle, "RAW": blocks.locate_raw}

_BOARD_ID = BitField(31, 27)  # of header word 1
_PATTERN = BitField(23, 8)  # of header word 1; it may hold bits 47:32 of the time
_EVENT_COUNTER = BitField(23, 0)  # of header word 2
TIME_TAG = BitField(31, 0)  # header word 3

_PSD_EXTRAS_OPTION = BitField(26, 24)  # of the format word; it says what the extras word holds
_PSD_LAST_OPTION_WITH_EXTENDED_TIME = 2
_PSD_TIME_TAG = BitField(30, 0)  # of the time word
_PSD_EXTENDED_TIME = BitField(31, 16)  # of the extras word; bits 46:31 of the time


def firmware_of(path: Path) -> str | None:
    """The firmware whose blocks fit the file's first events."""
    records = records_at(ByteStream([path]), FRAMING, at_least=4)
    if not len(records):
        return None
    for firmware, locate in _LOCATORS.items():
        rows, first_misfit = locate(words_of(records.data), records.bounds)
        # A later misfit is damage, which reading will report. One event can fit ZLE by accident.
        events_needed = 2 if firmware == "ZLE" else 1
        if len(rows) and (first_misfit == blocks.ALL_FIT or first_misfit >= events_needed):
            return firmware
    return None


def _board_in_name(stream: ByteStream) -> int | None:
    """As in `run-Board_1-001.dat`."""
    match = re.search(r"board[_-]?([0-9]{1,4})(?![0-9])", stream.paths[0].name, re.IGNORECASE)
    return int(match[1]) if match else None


def _board_ids_clash(first_records: list[Records]) -> bool:
    """Whether files that are named for different boards have one board ID, as outside a VME64X crate."""
    names_by_id: dict[int, set[int]] = {}
    for records in first_records:
        named_board = _board_in_name(records.stream)
        if len(records) and named_board is not None:
            board_id = int(_BOARD_ID.of(words_of(records.data)[1]))
            names_by_id.setdefault(board_id, set()).add(named_board)
    return any(len(names) > 1 for names in names_by_id.values())


class PsdWords:
    """The words of DPP-PSD hits, other than their samples. A word that a hit lacks reads as zero."""

    def __init__(self, words: np.ndarray, rows: np.ndarray) -> None:
        self._words = words
        self._starts = rows[:, blocks.START_WORD]
        self._after_samples = self._starts + 1 + rows[:, blocks.SAMPLES] // 2
        format_words = rows[:, blocks.DETAIL]
        self._has_extras = (format_words >> blocks.PSD_EXTRAS_ENABLED_BIT) & 1 == 1
        self._has_charge = (format_words >> blocks.PSD_CHARGE_ENABLED_BIT) & 1 == 1
        self.extras_option = _PSD_EXTRAS_OPTION.of(format_words)

    def _optional_word(self, indices: np.ndarray, present: np.ndarray) -> np.ndarray:
        valid_indices = np.where(present, indices, 0)
        return np.where(present, self._words[valid_indices], 0).astype(np.int64)

    def extras(self) -> np.ndarray:
        return self._optional_word(self._after_samples, self._has_extras)

    def charges(self) -> np.ndarray:
        return self._optional_word(self._after_samples + self._has_extras, self._has_charge)

    def times(self) -> tuple[np.ndarray, np.ndarray]:
        """The ticks, and whether each has its high bits from the extras word."""
        is_extended = self._has_extras & (self.extras_option <= _PSD_LAST_OPTION_WITH_EXTENDED_TIME)
        low_bits = _PSD_TIME_TAG.of(self._words[self._starts]).astype(np.int64)
        high_bits = np.where(is_extended, _PSD_EXTENDED_TIME.of(self.extras()), 0)
        return (high_bits << _PSD_TIME_TAG.width) | low_bits, is_extended


@dataclass(frozen=True)
class LocatedHits:
    """Hits whose samples are not yet unpacked from `words`. `rows` is the table of a `locate_` kernel."""

    words: np.ndarray
    rows: np.ndarray
    board: np.ndarray
    event_counter: np.ndarray
    ticks: np.ndarray  # as recorded, so not unwrapped
    is_extended: np.ndarray  # whether `ticks` has bits above those of the time tag

    @property
    def channel(self) -> np.ndarray:
        return self.rows[:, blocks.CHANNEL]

    def first_event(self, chosen: np.ndarray) -> int:
        """The index among the records of the event that holds the first of the chosen hits."""
        return int(self.rows[np.argmax(chosen), blocks.EVENT])


class Locator:
    """Finds the hits in the records of one run. `first_records` are those that begin each of its streams."""

    def __init__(self, firmware: str, extended_time: bool | None, first_records: list[Records]) -> None:
        self.firmware = firmware
        self._pattern_may_be_time = extended_time is not False
        self._board_ids_clash = _board_ids_clash(first_records)

    def _boards(self, stream: ByteStream, board_ids: np.ndarray) -> np.ndarray:
        named_board = _board_in_name(stream)
        if named_board is None:
            return board_ids
        return np.where(self._board_ids_clash | (board_ids == 0), named_board, board_ids)

    def locate(self, records: Records) -> LocatedHits:
        words = words_of(records.data)
        rows, first_misfit = _LOCATORS[self.firmware](words, records.bounds)
        if first_misfit != blocks.ALL_FIT:
            cause = f"damaged: the event's channels do not fit V1730 {self.firmware}"
            raise records.error_at(first_misfit, cause)
        too_long = rows[:, blocks.SAMPLES] > MAX_TRACE_SAMPLES
        if too_long.any():
            event = rows[np.argmax(too_long), blocks.EVENT]
            raise records.error_at(event, f"a trace is over the limit of {MAX_TRACE_SAMPLES} samples")

        headers = records.starts[rows[:, blocks.EVENT]] // WORD_BYTES
        word1 = words[headers + 1].astype(np.int64)
        word2 = words[headers + 2].astype(np.int64)
        if self.firmware == "PSD":
            ticks, is_extended = PsdWords(words, rows).times()
        else:
            ticks = words[headers + 3].astype(np.int64)
            is_extended = np.full(len(rows), self._pattern_may_be_time)
            if self._pattern_may_be_time:
                ticks |= _PATTERN.of(word1) << TIME_TAG.width
        boards = self._boards(records.stream, _BOARD_ID.of(word1))
        return LocatedHits(words, rows, boards, _EVENT_COUNTER.of(word2), ticks, is_extended)
