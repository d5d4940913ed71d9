"""Kernels that step through V1730 events and the channel blocks within them.

The layouts are those that SABRE's pyrate reads (pyrate/readers/ReaderCAEN1730_*.py). An event's header is:

    word 0    0xA 31:28 | event size in words, header included 27:0
    word 1    board ID 31:27 | pattern 23:8 | channel mask 7:0 (for DPP-PSD, a mask of pairs of channels)
    word 2    mask of channels 8 to 15, 31:24 | event counter 23:0
    word 3    trigger time tag

Samples have 14 bits. There are two to a word, with the earlier in the low half.

A `locate_` kernel returns a table with a row for each hit, and the first event that does not fit its
firmware, or `ALL_FIT`.
"""

import numpy as np

from naipsd.core.compiled import kernel

# The columns of the table. DETAIL is the size of the block in words, or for DPP-PSD the format word.
EVENT, CHANNEL, START_WORD, SAMPLES, DETAIL = range(5)
_COLUMNS = 5
ALL_FIT = -1

# What `walk` can find wrong.
NO_MARK = 1
TOO_SHORT = 2

CHANNELS = 16
HEADER_WORDS = 4
HEADER_MARK = 0xA
HEADER_MARK_SHIFT = 28
_EVENT_SIZE_MASK = 0x0FFFFFFF
_LOW_CHANNELS_MASK = 0xFF
_HIGH_CHANNELS_SHIFT = 24
SAMPLE_MASK = 0x3FFF
_ABOVE_SAMPLES_MASK = 0xC000C000

# A ZLE block begins with a word of baseline and size. A skip word counts pairs of samples at the baseline.
_ZLE_BASELINE_SHIFT = 16
_ZLE_SIZE_MASK = 0xFFFF
_ZLE_SKIP_MARK = 0x8
_ZLE_SKIP_MARK_SHIFT = 28
_ZLE_SKIPPED_PAIRS_MASK = 0x0FFFFFFF

# A DPP-PSD block begins with its size and a format word. Each hit is then a time word, and whichever the
# format word enables of the samples, the extras word and the charge word.
_PSD_BLOCK_HEADER_WORDS = 2
_PSD_SIZE_MASK = 0x3FFFFF
PSD_CHARGE_ENABLED_BIT = 30
_PSD_TIME_ENABLED_BIT = 29
PSD_EXTRAS_ENABLED_BIT = 28
_PSD_SAMPLES_ENABLED_BIT = 27
_PSD_SAMPLES_BY_8_MASK = 0xFFFF
_PSD_ODD_CHANNEL_BIT = 31  # of the time word
_WORD_MASK = 0xFFFFFFFF


@kernel
def walk(words: np.ndarray) -> tuple[np.ndarray, int]:
    """See `Framing.walk`."""
    bounds = np.empty(len(words) // HEADER_WORDS + 1, np.int64)
    count = 0
    position = 0
    fault = 0
    while position < len(words):
        event_words = words[position] & _EVENT_SIZE_MASK
        if words[position] >> HEADER_MARK_SHIFT != HEADER_MARK:
            fault = NO_MARK
        elif event_words < HEADER_WORDS:
            fault = TOO_SHORT
        if fault or position + event_words > len(words):
            break
        bounds[count] = position * words.itemsize
        count += 1
        position += event_words
    bounds[count] = position * words.itemsize
    return bounds[: count + 1], fault


@kernel
def _channel_mask(words: np.ndarray, header: int) -> int:
    """A bit for each of the 16 channels, set if the event holds it."""
    low_channels = words[header + 1] & _LOW_CHANNELS_MASK
    high_channels = words[header + 2] >> _HIGH_CHANNELS_SHIFT
    return low_channels | (high_channels << 8)


@kernel
def _fill(row: np.ndarray, event: int, channel: int, start_word: int, samples: int, detail: int) -> None:
    row[EVENT] = event
    row[CHANNEL] = channel
    row[START_WORD] = start_word
    row[SAMPLES] = samples
    row[DETAIL] = detail


@kernel
def locate_raw(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    """RAW firmware divides the rest of an event equally among the channels of the mask."""
    rows = np.empty((CHANNELS * len(bounds), _COLUMNS), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header = bounds[event] // 4
        end = bounds[event + 1] // 4
        position = header + HEADER_WORDS
        mask = _channel_mask(words, header)
        channels = 0
        for channel in range(CHANNELS):
            channels += (mask >> channel) & 1
        block_words = (end - position) // max(channels, 1)
        bits_in_use = 0
        for word in words[position:end]:
            bits_in_use |= word
        if position + block_words * channels != end or bits_in_use & _ABOVE_SAMPLES_MASK:
            return rows[:count], event
        for channel in range(CHANNELS):
            if (mask >> channel) & 1:
                _fill(rows[count], event, channel, position, 2 * block_words, block_words)
                count += 1
                position += block_words
    return rows[:count], ALL_FIT


@kernel
def locate_zle(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    """ZLE (zero-length encoding) firmware writes a block for each channel of the mask."""
    rows = np.empty((CHANNELS * len(bounds), _COLUMNS), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header = bounds[event] // 4
        end = bounds[event + 1] // 4
        position = header + HEADER_WORDS
        mask = _channel_mask(words, header)
        for channel in range(CHANNELS):
            if not (mask >> channel) & 1:
                continue
            block_words = words[position] & _ZLE_SIZE_MASK if position < end else 0
            if block_words == 0 or position + block_words > end:
                return rows[:count], event
            samples = 0
            for word in words[position + 1 : position + block_words]:
                is_skip = word >> _ZLE_SKIP_MARK_SHIFT == _ZLE_SKIP_MARK
                samples += 2 * (word & _ZLE_SKIPPED_PAIRS_MASK) if is_skip else 2
            _fill(rows[count], event, channel, position, samples, block_words)
            count += 1
            position += block_words
        if position != end:
            return rows[:count], event
    return rows[:count], ALL_FIT


@kernel
def expand_zle(words: np.ndarray, rows: np.ndarray, samples: np.ndarray) -> None:
    """Fill `samples` with the traces of these rows, with the baseline for what was skipped."""
    filled = 0
    for row in rows:
        start = row[START_WORD]
        baseline = words[start] >> _ZLE_BASELINE_SHIFT
        for word in words[start + 1 : start + row[DETAIL]]:
            if word >> _ZLE_SKIP_MARK_SHIFT == _ZLE_SKIP_MARK:
                for _ in range(2 * (word & _ZLE_SKIPPED_PAIRS_MASK)):
                    samples[filled] = baseline
                    filled += 1
            else:
                samples[filled] = word & SAMPLE_MASK
                samples[filled + 1] = (word >> 16) & SAMPLE_MASK
                filled += 2


@kernel
def locate_psd(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    """DPP-PSD firmware writes a block, of any number of hits, for each pair of channels of the mask."""
    rows = np.empty((len(words), _COLUMNS), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header = bounds[event] // 4
        end = bounds[event + 1] // 4
        position = header + HEADER_WORDS
        pair_mask = words[header + 1]
        for pair in range(CHANNELS // 2):
            if not (pair_mask >> pair) & 1:
                continue
            if position + _PSD_BLOCK_HEADER_WORDS > end:
                return rows[:count], event
            block_words = words[position] & _PSD_SIZE_MASK
            format_word = words[position + 1] & _WORD_MASK  # the mask makes it an int64
            has_time = (format_word >> _PSD_TIME_ENABLED_BIT) & 1
            has_samples = (format_word >> _PSD_SAMPLES_ENABLED_BIT) & 1
            extras_words = (format_word >> PSD_EXTRAS_ENABLED_BIT) & 1
            charge_words = (format_word >> PSD_CHARGE_ENABLED_BIT) & 1
            samples = 8 * (format_word & _PSD_SAMPLES_BY_8_MASK) if has_samples else 0
            hit_words = 1 + samples // 2 + extras_words + charge_words
            payload_words = block_words - _PSD_BLOCK_HEADER_WORDS
            if payload_words < 0 or position + block_words > end or payload_words % hit_words or not has_time:
                return rows[:count], event
            for start in range(position + _PSD_BLOCK_HEADER_WORDS, position + block_words, hit_words):
                channel = 2 * pair + (words[start] >> _PSD_ODD_CHANNEL_BIT)
                _fill(rows[count], event, channel, start, samples, format_word)
                count += 1
            position += block_words
        if position != end:
            return rows[:count], event
    return rows[:count], ALL_FIT
