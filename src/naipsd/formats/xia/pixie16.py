"""The reader of XIA Pixie-16 list mode, bare or in poll2's spills. `pixie16_layout` describes a record."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.formats.clock import unwrap_long
from naipsd.formats.framing import Records, join_files, read_part, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import WORD_BYTES, ByteStream, fields_at, head_of, words_of
from naipsd.formats.xia import poll2
from naipsd.formats.xia.pixie16_layout import (
    EVENT_TIME_HIGH,
    FINISH_CODE,
    FIRST_WITH_EXTERNAL_TIMESTAMP,
    FIXED_WORDS,
    HEADER_LENGTH,
    LENGTH_LAYOUTS,
    OLDEST_FIRMWARE,
    TICK_NS,
    TIME_BITS,
    Layout,
)
from naipsd.formats.xia.spills import container_of
from naipsd.settings.reading import ReadOptions, option_name

# The words of each optional block, in their order. Each size is a power of two, so the header length less
# the fixed words has one bit set for each block that is present.
_BLOCK_WORDS = {"energy_sums": 4, "qdc": 8, "external_timestamp": 2}
_HEAD_BYTES = 512 << 10  # eight of the longest records, which have 2^14 words
_ANY_SAMPLE_NS = 10.0  # the lengths of records do not depend on the rate
_BOARDS_PER_CRATE = 100  # with `multi_crate`, so that board 203 is slot 3 of crate 2

# Choices: a few impossible CFD results may be damage, but more mean that the settings are wrong.
_TOLERATED_CFD_COUNT = 10
_TOLERATED_CFD_FRACTION = 0.02


def _layout_of(request: Request) -> Layout:
    layout = Layout(request.options.sample_ns, request.options.firmware)
    if layout.sample_ns not in TICK_NS:
        raise InputError(
            f"{request.name}: a Pixie-16 samples every 2, 4 or 10 ns, but {option_name('sample_ns')} is "
            f"{layout.sample_ns:g}"
        )
    if layout.firmware < OLDEST_FIRMWARE[layout.sample_ns]:
        raise InputError(
            f"{request.name}: {option_name('firmware')} is {layout.firmware}, but revisions for "
            f"{layout.msps:g} MSPS begin at {OLDEST_FIRMWARE[layout.sample_ns]}"
        )
    return layout


def _byte_swapped(data: np.ndarray) -> np.ndarray:
    return words_of(data).byteswap().view(np.uint8)


def _holds_records(data: np.ndarray, firmware: int) -> bool:
    """Whether the bytes begin with this firmware's records: one, or four if a fault follows them."""
    bounds, fault = Layout(_ANY_SAMPLE_NS, firmware).framing.walk(data)
    records = len(bounds) - 1
    return records >= (4 if fault else 1)


def recognise(path: Path, options: ReadOptions) -> bool:
    """Also true of a byte-swapped file or another firmware's, so that reading it can name the cause."""
    if container_of(path):
        return True
    head = head_of(path, _HEAD_BYTES)
    _, fault = Layout(_ANY_SAMPLE_NS, options.firmware).framing.walk(head)
    if len(head) >= FIXED_WORDS * WORD_BYTES and not fault:
        return True  # even if the file ends within its first record
    swapped = _byte_swapped(head)
    return any(
        _holds_records(head, firmware) or _holds_records(swapped, firmware) for firmware in LENGTH_LAYOUTS
    )


def _refuse_known_mistakes(path: Path, layout: Layout) -> None:
    """If the file's start does not fit the layout, see whether swapped bytes or other firmware explain it."""
    head = head_of(path, _HEAD_BYTES)
    bounds, fault = layout.framing.walk(head)
    if not fault:
        return
    for firmware, revisions in LENGTH_LAYOUTS.items():
        if _holds_records(_byte_swapped(head), firmware):
            raise InputError(
                f"{path}: byte-swapped from byte offset 0: its Pixie-16 words are big-endian, but the "
                "hardware writes little-endian. Use the original file, or reverse the bytes of each word"
            )
        other_bounds, other_fault = Layout(layout.sample_ns, firmware).framing.walk(head)
        if not other_fault and len(other_bounds) > 1:
            raise ByteStream([path]).error_at(
                int(bounds[-1]),
                f"damaged, or written by Pixie-16 firmware {revisions}, whose layout it fits; "
                f"{option_name('firmware')} is {layout.firmware}",
            )


def _fixed_words(records: Records) -> np.ndarray:
    """Words 0 to 3, as four rows with a column for each record."""
    words = fields_at(records.data, records.starts, np.dtype(("<u4", FIXED_WORDS)))
    return np.ascontiguousarray(words.T)


def _event_ticks(word1: np.ndarray, word2: np.ndarray) -> np.ndarray:
    return (EVENT_TIME_HIGH.of(word2).astype(np.int64) << 32) | word1


def _optional_blocks(records: Records, header_words: np.ndarray) -> dict[str, np.ndarray]:
    """Every block for every hit, zero where absent, so that all chunks have the same columns."""
    rows = np.flatnonzero(header_words > FIXED_WORDS)
    optional_words = header_words[rows] - FIXED_WORDS
    starts = records.starts[rows] + FIXED_WORDS * WORD_BYTES
    blocks = {}
    for name, size in _BLOCK_WORDS.items():
        present = (optional_words & size) != 0
        blocks[name] = np.zeros((len(records), size), np.uint32)
        blocks[name][rows[present]] = fields_at(records.data, starts[present], np.dtype(("<u4", size)))
        starts += size * WORD_BYTES * present
    return {
        # The block of energy sums holds three sums, and then the baseline as a float.
        "energy_sums": blocks["energy_sums"][:, :3],
        "baseline": blocks["energy_sums"][:, 3].view(np.float32),
        "qdc": blocks["qdc"],
        "external_timestamp": blocks["external_timestamp"].view(np.int64)[:, 0] & ((1 << TIME_BITS) - 1),
    }


class _Decoder:
    """Turns records into hits, and watches for signs that the options do not fit the data."""

    def __init__(self, request: Request, layout: Layout) -> None:
        self._request = request
        self._layout = layout
        self._crate_of_slot: dict[int, int] = {}
        self._first_tick: int | None = None
        self._hits = 0
        self._impossible_cfds = 0

    def preview(self, records: Records) -> None:
        """Note the run's first time and its modules, from records that another part may decode."""
        word0, word1, word2, _ = _fixed_words(records)
        self._unwrap(_event_ticks(word1, word2))
        self._refuse_slot_in_two_crates(records, word0)

    def _unwrap(self, ticks: np.ndarray) -> np.ndarray:
        if self._first_tick is None:
            self._first_tick = int(ticks[0])
        return unwrap_long(ticks, self._first_tick, TIME_BITS)

    def _refuse_slot_in_two_crates(self, records: Records, word0: np.ndarray) -> None:
        """Without `multi_crate` the board is the slot, so two such modules would be merged."""
        if self._request.options.multi_crate:
            return
        modules = word0 & self._layout.framing.module_mask
        for module in np.flatnonzero(np.bincount(modules)):
            crate = int(self._layout.crate.of(module))
            slot = int(self._layout.slot.of(module))
            known_crate = self._crate_of_slot.setdefault(slot, crate)
            if known_crate != crate:
                raise records.error_at(
                    int(np.argmax(modules == module)),
                    f"crates {known_crate} and {crate} both have a module in slot {slot}; set "
                    f"{option_name('multi_crate')} to number the boards as 100 x crate + slot",
                )

    def _refuse_newer_header(self, records: Records, header_words: np.ndarray) -> None:
        if self._layout.firmware >= FIRST_WITH_EXTERNAL_TIMESTAMP:
            return
        has_external_timestamp = (header_words & _BLOCK_WORDS["external_timestamp"]) != 0
        if has_external_timestamp.any():
            raise records.error_at(
                int(np.argmax(has_external_timestamp)),
                f"damaged, or written by Pixie-16 firmware {FIRST_WITH_EXTERNAL_TIMESTAMP} or later, since "
                f"the header has an external timestamp; {option_name('firmware')} is {self._layout.firmware}",
            )

    def decode(self, records: Records) -> Hits:
        layout = self._layout
        word0, word1, word2, word3 = _fixed_words(records)
        header_words = HEADER_LENGTH.of(word0).astype(np.uint8)
        self._refuse_slot_in_two_crates(records, word0)
        self._refuse_newer_header(records, header_words)

        crate = layout.crate.of(word0)
        slot = layout.slot.of(word0)
        ticks = self._unwrap(_event_ticks(word1, word2))
        energy, out_of_range = layout.energy_and_out_of_range(word0, word3)
        cfd = layout.cfd(word2)
        self._hits += len(records)
        self._impossible_cfds += int(np.count_nonzero(cfd.impossible))

        trace_starts = records.starts + WORD_BYTES * header_words
        trace_lengths = (records.stops - trace_starts) // 2  # two bytes to a sample
        offsets, samples = gather(records.data, trace_starts, trace_lengths, np.uint16)
        return Hits.from_columns(
            offsets,
            samples,
            board=_BOARDS_PER_CRATE * crate + slot if self._request.options.multi_crate else slot,
            channel=layout.channel.of(word0),
            timestamp_ns=ticks * TICK_NS[layout.sample_ns],
            fine_ns=cfd.offset_ns,
            energy=energy,
            pileup=FINISH_CODE.of(word0),
            out_of_range=out_of_range,
            cfd_failed=cfd.failed,
            crate=crate.astype(np.uint8),
            header_words=header_words,
            cfd_fraction=cfd.fraction.astype(np.uint16),
            cfd_source=cfd.source.astype(np.uint8),
            **_optional_blocks(records, header_words),
        )

    def warn_of_impossible_cfds(self) -> None:
        if self._impossible_cfds > _TOLERATED_CFD_COUNT + _TOLERATED_CFD_FRACTION * self._hits:
            self._request.warn(
                f"{self._request.name}: {self._impossible_cfds} of {self._hits} hits have a CFD result that "
                f"a {self._layout.msps:g} MSPS module does not write, so the times may be wrong; check "
                f"{option_name('sample_ns')} and {option_name('firmware')}"
            )


def read(request: Request) -> Iterator[Hits]:
    layout = _layout_of(request)
    if any(container_of(path) for path in request.paths):
        streams = poll2.join_files(request)
        first_records = (poll2.first_records(request, stream, layout) for stream in streams)
        chunks = poll2.read_part(request, streams, layout)
    else:
        _refuse_known_mistakes(request.paths[0], layout)
        streams = join_files(request, layout.framing)
        first_records = (records_at(stream, layout.framing) for stream in streams)
        chunks = read_part(request, streams, layout.framing)

    decoder = _Decoder(request, layout)
    for records in first_records:  # every part sees these, so all unwrap and number the hits alike
        if records:
            decoder.preview(records)
    for records in chunks:
        yield decoder.decode(records)
    decoder.warn_of_impossible_cfds()
