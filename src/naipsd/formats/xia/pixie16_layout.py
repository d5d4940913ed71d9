"""Where each field of a Pixie-16 list-mode record is, for each sampling rate and firmware revision.

A record is one hit: four fixed words, then optional blocks, then the trace with two samples to a word. The
names of the fields, their bits and the revisions follow XIA's PixieSDK (sdk/src/pixie/data/list_mode.cpp).
From revision 34688 the fixed words are:

    word 0    finish code 31 | event length 30:17 | header length 16:12 | crate 11:8 | slot 7:4 | channel 3:0
    word 1    event time, low 32 bits
    word 2    CFD result 31:16 | event time, high 16 bits 15:0
    word 3    trace out of range 31 | trace length 30:16 | energy 15:0
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.formats.bitfields import BitField
from naipsd.formats.framing import Framing
from naipsd.formats.stream import words_of

FIXED_WORDS = 4
TIME_BITS = 48
# By sampling period in ns: the tick of the event time in ns, and the first firmware revision.
TICK_NS = {2.0: 10, 4.0: 8, 10.0: 10}
OLDEST_FIRMWARE = {2.0: 29432, 4.0: 20466, 10.0: 17562}

# The revisions that changed the layout.
_FIRST_WITH_CFD_SOURCE_AT_250_MSPS = 27361
_FIRST_WITH_14_BIT_EVENT_LENGTH = 29432
_FIRST_WITH_CFD_FORCED_BIT = 30474
FIRST_WITH_EXTERNAL_TIMESTAMP = 30980
_FIRST_WITH_15_BIT_TRACE_LENGTH = 34688
_FIRST_WITH_6_BIT_CHANNEL_AT_250_MSPS = 46540
# One revision for each way of writing the lengths, and the range that it stands for.
LENGTH_LAYOUTS = {34688: "34688 or later", 29432: "29432 to 34687", 17562: "17562 to 29431"}

FINISH_CODE = BitField(31, 31)  # of word 0; set for pile-up
HEADER_LENGTH = BitField(16, 12)  # of word 0, in words
EVENT_TIME_HIGH = BitField(15, 0)  # of word 2
CFD_RESULT = BitField(31, 16)  # of word 2

# The kernel needs plain integers.
_HEADER_LENGTH_SHIFT = HEADER_LENGTH.low
_HEADER_LENGTH_MASK = HEADER_LENGTH.largest
_EVENT_LENGTH_SHIFT = 17
_TRACE_LENGTH_SHIFT = 16
_MAX_HEADER_WORDS = 18
_ADDRESS_HIGH_BIT = 11  # crate, slot and channel together fill bits 11:0 of word 0

# At 500 MSPS the CFD source tells which of the five samples of a tick held the zero crossing.
_LAST_CFD_SOURCE_AT_500_MSPS = 4
_FORCED_CFD_SOURCE_AT_500_MSPS = 7

_BAD_HEADER_LENGTH = 1
_BAD_EVENT_LENGTH = 2
_FAULTS = {
    _BAD_HEADER_LENGTH: "its header length is not one of 4, 6, ... 18 words",
    _BAD_EVENT_LENGTH: "its event length is not its header length plus half its trace length",
}


@kernel
def _walk(words: np.ndarray, event_length_mask: int, trace_length_mask: int) -> tuple[np.ndarray, int]:
    """See `Framing.walk`."""
    bounds = np.empty(len(words) // FIXED_WORDS + 1, np.int64)
    count = 0
    position = 0
    fault = 0
    while position + FIXED_WORDS <= len(words):
        header_words = (words[position] >> _HEADER_LENGTH_SHIFT) & _HEADER_LENGTH_MASK
        event_words = (words[position] >> _EVENT_LENGTH_SHIFT) & event_length_mask
        trace_samples = (words[position + 3] >> _TRACE_LENGTH_SHIFT) & trace_length_mask
        if header_words < FIXED_WORDS or header_words > _MAX_HEADER_WORDS or header_words % 2:
            fault = _BAD_HEADER_LENGTH
        elif event_words != header_words + trace_samples // 2:
            fault = _BAD_EVENT_LENGTH
        if fault or position + event_words > len(words):
            break
        bounds[count] = position * words.itemsize
        count += 1
        position += event_words
    bounds[count] = position * words.itemsize
    return bounds[: count + 1], fault


class Cfd(NamedTuple):
    """The results of the constant-fraction discriminator, which times a hit within its tick."""

    fraction: np.ndarray  # as recorded
    source: np.ndarray  # as recorded
    failed: np.ndarray  # it found no zero crossing, and the trigger was forced
    offset_ns: np.ndarray  # from the event time; 0 where it failed
    impossible: np.ndarray  # a module of this rate does not write such a result


@dataclass(frozen=True)
class Layout:
    """The fields that depend on a module's sampling period and firmware revision."""

    sample_ns: float
    firmware: int

    @property
    def msps(self) -> float:
        return 1000 / self.sample_ns

    @property
    def channel(self) -> BitField:
        """In word 0."""
        if self.msps == 250 and self.firmware >= _FIRST_WITH_6_BIT_CHANNEL_AT_250_MSPS:
            return BitField(5, 0)
        return BitField(3, 0)

    @property
    def slot(self) -> BitField:
        """In word 0, the four bits above the channel."""
        return BitField(self.channel.high + 4, self.channel.high + 1)

    @property
    def crate(self) -> BitField:
        """In word 0, above the slot."""
        return BitField(_ADDRESS_HIGH_BIT, self.slot.high + 1)

    @property
    def event_length(self) -> BitField:
        """In word 0. It counts words, those of the header included."""
        high = 30 if self.firmware >= _FIRST_WITH_14_BIT_EVENT_LENGTH else 29
        return BitField(high, _EVENT_LENGTH_SHIFT)

    @property
    def trace_length(self) -> BitField:
        """In word 3. It counts samples."""
        high = 30 if self.firmware >= _FIRST_WITH_15_BIT_TRACE_LENGTH else 31
        return BitField(high, _TRACE_LENGTH_SHIFT)

    @property
    def framing(self) -> Framing:
        event_length_mask = self.event_length.largest
        trace_length_mask = self.trace_length.largest
        return Framing(
            "Pixie-16",
            lambda data: _walk(words_of(data), event_length_mask, trace_length_mask),
            _FAULTS,
            module_mask=self.crate.mask | self.slot.mask,
        )

    def energy_and_out_of_range(self, word0: np.ndarray, word3: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energy from the module's filter, and whether the trace left the ADC's range."""
        if self.firmware >= _FIRST_WITH_15_BIT_TRACE_LENGTH:
            return BitField(15, 0).of(word3), BitField(31, 31).of(word3)
        if self.firmware >= _FIRST_WITH_14_BIT_EVENT_LENGTH:
            return BitField(14, 0).of(word3), BitField(15, 15).of(word3)
        return BitField(15, 0).of(word3), BitField(30, 30).of(word0)

    def _cfd_source_bits(self) -> int:
        if self.msps == 500:
            return 3
        if self.msps == 250 and self.firmware >= _FIRST_WITH_CFD_SOURCE_AT_250_MSPS:
            return 1
        return 0

    def cfd(self, word2: np.ndarray) -> Cfd:
        """Decode the CFD result. From its top it holds the forced bit, the source and the fraction.

        The first two may have no bits. The offset is equation 1 of docs/formats.md.
        """
        has_forced_bit = self.msps != 500 and self.firmware >= _FIRST_WITH_CFD_FORCED_BIT
        forced_bits = 1 if has_forced_bit else 0
        source_bits = self._cfd_source_bits()
        fraction_bits = CFD_RESULT.width - forced_bits - source_bits

        result = CFD_RESULT.of(word2)
        fraction = result & ((1 << fraction_bits) - 1)
        source = (result >> fraction_bits) & ((1 << source_bits) - 1)
        offset_samples = fraction.astype(np.float32) / (1 << fraction_bits)
        if self.msps == 500:
            offset_samples += source.astype(np.float32) - 1
            failed = source == _FORCED_CFD_SOURCE_AT_500_MSPS
            impossible = (source > _LAST_CFD_SOURCE_AT_500_MSPS) & ~failed
        else:
            offset_samples -= source.astype(np.float32)
            failed = (result >> (fraction_bits + source_bits)) == 1
            impossible = failed & (fraction != 0)
        offset_ns = np.where(failed, np.float32(0), offset_samples * self.sample_ns)
        return Cfd(fraction, source, failed, offset_ns, impossible)
