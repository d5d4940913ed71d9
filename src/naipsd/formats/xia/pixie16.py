"""XIA Pixie-16 list mode: records of little-endian 32-bit words, bare or in poll2's spills."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.formats.clock import unwrap_long
from naipsd.formats.framing import Framing, Records, join_files, read_share, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, head_of, words_of
from naipsd.formats.xia import poll2
from naipsd.formats.xia.spills import container_of
from naipsd.settings.reading import ReadOptions, option_name

_TICK_NS = {2.0: 10, 4.0: 8, 10.0: 10}
_OLDEST_FIRMWARE = {2.0: 29432, 4.0: 20466, 10.0: 17562}
_LENGTH_LAYOUTS = {34688: "34688 or later", 29432: "29432 to 34687", 17562: "17562 to 29431"}
_FIRST_WITH_EXTERNAL_TIME = 30980
_BAD_HEADER, _BAD_LENGTH = 1, 2
_FAULTS = {
    _BAD_HEADER: "its header length is not one of 4, 6, ... 18 words",
    _BAD_LENGTH: "its event length is not its header length plus half its trace length",
}
# The optional blocks in their order. The header length less 4 is the sum of the sizes of those present.
_BLOCK_WORDS = {"energy_sums": 4, "qdc": 8, "external_timestamp": 2}


@kernel
def _walk(words: np.ndarray, event_mask: int, trace_mask: int) -> tuple[np.ndarray, int]:
    bounds = np.empty(len(words) // 4 + 1, np.int64)
    count = position = fault = 0
    while position + 4 <= len(words):
        header = (words[position] >> 12) & 0x1F
        length = (words[position] >> 17) & event_mask
        if header < 4 or header > 18 or header & 1:
            fault = _BAD_HEADER
        elif length != header + ((words[position + 3] >> 16) & trace_mask) // 2:
            fault = _BAD_LENGTH
        if fault or position + length > len(words):
            break
        bounds[count] = 4 * position
        count += 1
        position += length
    bounds[count] = 4 * position
    return bounds[: count + 1], fault


@dataclass(frozen=True)
class _Layout:
    """Where a module of this rate and firmware puts each field."""

    sample_ns: float
    firmware: int

    @property
    def channel_bits(self) -> int:
        return 6 if self.sample_ns == 4 and self.firmware >= 46540 else 4

    @property
    def event_mask(self) -> int:
        return 0x3FFF if self.firmware >= 29432 else 0x1FFF

    @property
    def framing(self) -> Framing:
        trace_mask = 0x7FFF if self.firmware >= 34688 else 0xFFFF
        return Framing(
            "Pixie-16",
            lambda data: _walk(words_of(data), self.event_mask, trace_mask),
            _FAULTS,
            module_mask=0xFFF >> self.channel_bits << self.channel_bits,
        )

    def address(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Crate, slot and channel."""
        bits = self.channel_bits
        return (first & 0xFFF) >> (bits + 4), (first >> bits) & 0xF, first & ((1 << bits) - 1)

    def energy_and_range(self, first: np.ndarray, fourth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The filter's energy, and whether the trace left the ADC's range."""
        if self.firmware >= 34688:
            return fourth & 0xFFFF, fourth >> 31
        if self.firmware >= 29432:
            return fourth & 0x7FFF, (fourth >> 15) & 1
        return fourth & 0xFFFF, (first >> 30) & 1

    def cfd(self, result: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The raw fraction and source, whether the CFD failed, and its offset in ns."""
        forced_bits = int(self.sample_ns != 2 and self.firmware >= 30474)
        source_bits = {2.0: 3, 4.0: int(self.firmware >= 27361), 10.0: 0}[self.sample_ns]
        fraction_bits = 16 - forced_bits - source_bits
        fraction = result & ((1 << fraction_bits) - 1)
        source = (result >> fraction_bits) & ((1 << source_bits) - 1)
        samples = fraction.astype(np.float32) / (1 << fraction_bits)
        if self.sample_ns == 2:
            failed = source == 7
            samples += source.astype(np.float32) - 1
        else:
            failed = result >> (16 - forced_bits) == 1
            samples -= source.astype(np.float32)
        return fraction, source, failed, np.where(failed, np.float32(0), samples * self.sample_ns)


def _layout_of(request: Request) -> _Layout:
    sample_ns, firmware = request.options.sample_ns, request.options.firmware
    if sample_ns not in _TICK_NS:
        raise InputError(
            f"{request.name}: a Pixie-16 samples every 2, 4 or 10 ns, but {option_name('sample_ns')} is "
            f"{sample_ns:g}"
        )
    if firmware < _OLDEST_FIRMWARE[sample_ns]:
        raise InputError(
            f"{request.name}: {option_name('firmware')} is {firmware}, but revisions for "
            f"{1000 / sample_ns:g} MSPS begin at {_OLDEST_FIRMWARE[sample_ns]}"
        )
    return _Layout(sample_ns, firmware)


def _steps_cleanly(data: np.ndarray, firmware: int) -> bool:
    bounds, fault = _Layout(10.0, firmware).framing.walk(data)
    return len(bounds) > (4 if fault else 1)


def recognise(path: Path, options: ReadOptions) -> bool:
    """Also true of a byte-swapped file or other firmware's, so that reading it can name the cause."""
    if container_of(path):
        return True
    head = head_of(path, 1 << 19)
    if len(head) >= 16 and not _Layout(10.0, options.firmware).framing.walk(head)[1]:
        return True  # even if the file ends within its first record
    swapped = words_of(head).byteswap().view(np.uint8)
    return any(_steps_cleanly(data, firmware) for data in (head, swapped) for firmware in _LENGTH_LAYOUTS)


def _refuse_known_mistakes(path: Path, layout: _Layout) -> None:
    head = head_of(path, 1 << 19)
    if not layout.framing.walk(head)[1]:
        return
    for firmware, revisions in _LENGTH_LAYOUTS.items():
        if _steps_cleanly(words_of(head).byteswap().view(np.uint8), firmware):
            raise InputError(
                f"{path}: byte-swapped from byte offset 0: its Pixie-16 words are big-endian, but the "
                "hardware writes little-endian. Use the original file, or reverse the bytes of each word"
            )
        bounds, fault = _Layout(layout.sample_ns, firmware).framing.walk(head)
        if not fault and len(bounds) > 1:
            raise ByteStream([path]).damage(
                int(layout.framing.walk(head)[0][-1]),
                f"damaged, or written by Pixie-16 firmware {revisions}, whose layout it fits; "
                f"{option_name('firmware')} is {layout.firmware}",
            )


def _optional_blocks(records: Records, header_words: np.ndarray) -> dict[str, np.ndarray]:
    """Every block for every hit, zero where absent, so that all chunks have the same columns."""
    blocks = {name: np.zeros((len(records), size), np.uint32) for name, size in _BLOCK_WORDS.items()}
    rows = np.flatnonzero(header_words > 4)
    starts = records.starts[rows] + 16
    for name, size in _BLOCK_WORDS.items():
        present = (header_words[rows] - 4) & size != 0
        blocks[name][rows[present]] = fields_at(records.data, starts[present], np.dtype(("<u4", size)))
        starts += 4 * size * present
    return {
        "energy_sums": blocks["energy_sums"][:, :3],
        "baseline": blocks["energy_sums"][:, 3].view(np.float32),
        "qdc": blocks["qdc"],
        "external_timestamp": blocks["external_timestamp"].view(np.int64)[:, 0] & ((1 << 48) - 1),
    }


class _Decoder:
    """Turns records into hits, and watches for signs that the options do not fit the data."""

    def __init__(self, request: Request, layout: _Layout) -> None:
        self._request, self._layout = request, layout
        self._crate_of_slot: dict[int, int] = {}
        self._first_tick: int | None = None
        self.hits = self.impossible_cfds = 0

    def survey(self, records: Records) -> tuple[np.ndarray, np.ndarray]:
        """Note the modules and the run's first time. Returns the four fixed words, and the ticks."""
        words = np.ascontiguousarray(fields_at(records.data, records.starts, np.dtype(("<u4", 4))).T)
        ticks = words[1] | (words[2] & 0xFFFF).astype(np.int64) << 32
        if self._first_tick is None and len(ticks):
            self._first_tick = int(ticks[0])
        if not self._request.options.multi_crate:
            self._refuse_shared_slots(records, words[0] & self._layout.framing.module_mask)
        return words, unwrap_long(ticks, self._first_tick or 0, bits=48)

    def _refuse_shared_slots(self, records: Records, modules: np.ndarray) -> None:
        for module in np.flatnonzero(np.bincount(modules)):
            crate, slot, _ = map(int, self._layout.address(np.array(module)))
            if self._crate_of_slot.setdefault(slot, crate) != crate:
                raise records.damage(
                    int(np.argmax(modules == module)),
                    f"crates {self._crate_of_slot[slot]} and {crate} both have a module in slot {slot}; set "
                    f"{option_name('multi_crate')} to number the boards as 100 x crate + slot",
                )

    def decode(self, records: Records) -> Hits:
        layout = self._layout
        (first, _, third, fourth), ticks = self.survey(records)
        crate, slot, channel = layout.address(first)
        energy, out_of_range = layout.energy_and_range(first, fourth)
        fraction, source, failed, fine_ns = layout.cfd(third >> 16)
        impossible = (source > 4) & ~failed if layout.sample_ns == 2 else failed & (fraction != 0)
        self.hits += len(records)
        self.impossible_cfds += int(np.count_nonzero(impossible))
        header_words = ((first >> 12) & 0x1F).astype(np.uint8)
        if layout.firmware < _FIRST_WITH_EXTERNAL_TIME and (external := header_words & 2 > 0).any():
            raise records.damage(
                int(np.argmax(external)),
                f"damaged, or written by Pixie-16 firmware {_FIRST_WITH_EXTERNAL_TIME} or later, since the "
                f"header has an external timestamp; {option_name('firmware')} is {layout.firmware}",
            )
        trace_starts = records.starts + 4 * header_words
        return Hits.from_columns(
            *gather(records.data, trace_starts, (records.bounds[1:] - trace_starts) >> 1, np.uint16),
            board=100 * crate + slot if self._request.options.multi_crate else slot,
            channel=channel,
            timestamp_ns=ticks * _TICK_NS[layout.sample_ns],
            fine_ns=fine_ns,
            energy=energy,
            pileup=first >> 31,
            out_of_range=out_of_range,
            cfd_failed=failed,
            crate=crate.astype(np.uint8),
            header_words=header_words,
            cfd_fraction=fraction.astype(np.uint16),
            cfd_source=source.astype(np.uint8),
            **_optional_blocks(records, header_words),
        )


def read(request: Request) -> Iterator[Hits]:
    layout = _layout_of(request)
    framing, decoder = layout.framing, _Decoder(request, layout)
    if any(map(container_of, request.paths)):
        streams = poll2.join_files(request)
        openings = (poll2.opening(request, stream, framing, layout.event_mask) for stream in streams)
        share = poll2.read_share(request, streams, framing, layout.event_mask)
    else:
        _refuse_known_mistakes(request.paths[0], layout)
        streams = join_files(request, framing)
        openings = (records_at(stream, framing) for stream in streams)
        share = read_share(request, streams, framing)
    for records in filter(None, openings):  # all parts learn the first time, and each other's modules
        decoder.survey(records)
    yield from map(decoder.decode, share)
    if decoder.impossible_cfds > 10 + 0.02 * decoder.hits:
        request.warn(
            f"{request.name}: {decoder.impossible_cfds} of {decoder.hits} hits have a CFD result that a "
            f"{1000 / layout.sample_ns:g} MSPS module does not write, so the times may be wrong; check "
            f"{option_name('sample_ns')} and {option_name('firmware')}"
        )
