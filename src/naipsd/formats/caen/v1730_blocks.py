"""Kernels that step through V1730 events and the channel blocks within them.

A `locate_` kernel returns a row for each hit, and the first event that does not fit its firmware, or -1.
"""

import numpy as np

from naipsd.core.compiled import kernel

# The columns of a row. DETAIL is the block's words for ZLE, and the format word for PSD.
EVENT, CHANNEL, START_WORD, SAMPLES, DETAIL = range(5)
NO_MARK, TOO_SHORT = 1, 2
_HEADER_WORDS = 4


@kernel
def walk(words: np.ndarray) -> tuple[np.ndarray, int]:
    bounds = np.empty(len(words) // _HEADER_WORDS + 1, np.int64)
    count = position = fault = 0
    while position < len(words):
        size = words[position] & 0xFFFFFFF
        if words[position] >> 28 != 0xA:
            fault = NO_MARK
        elif size < _HEADER_WORDS:
            fault = TOO_SHORT
        if fault or position + size > len(words):
            break
        bounds[count] = 4 * position
        count += 1
        position += size
    bounds[count] = 4 * position
    return bounds[: count + 1], fault


@kernel
def _channel_mask(words: np.ndarray, header: int) -> int:
    return (words[header + 1] & 0xFF) | (words[header + 2] >> 24) << 8


@kernel
def _fill(row: np.ndarray, event: int, channel: int, start: int, samples: int, detail: int) -> None:
    row[EVENT], row[CHANNEL], row[START_WORD] = event, channel, start
    row[SAMPLES], row[DETAIL] = samples, detail


@kernel
def locate_raw(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    rows = np.empty((16 * len(bounds), 5), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header, end = bounds[event] // 4, bounds[event + 1] // 4
        mask, position = _channel_mask(words, header), header + _HEADER_WORDS
        channels = 0
        for channel in range(16):
            channels += (mask >> channel) & 1
        size = (end - position) // max(channels, 1)
        bits = 0
        for word in words[position:end]:
            bits |= word
        if position + size * channels != end or bits & 0xC000C000:  # samples have 14 bits
            return rows[:count], event
        for channel in range(16):
            if (mask >> channel) & 1:
                _fill(rows[count], event, channel, position, 2 * size, size)
                count += 1
                position += size
    return rows[:count], -1


@kernel
def locate_zle(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    rows = np.empty((16 * len(bounds), 5), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header, end = bounds[event] // 4, bounds[event + 1] // 4
        mask, position = _channel_mask(words, header), header + _HEADER_WORDS
        for channel in range(16):
            if (mask >> channel) & 1:
                size = words[position] & 0xFFFF if position < end else 0
                if size == 0 or position + size > end:
                    return rows[:count], event
                samples = 0
                for word in words[position + 1 : position + size]:
                    samples += 2 * (word & 0xFFFFFFF) if word >> 28 == 8 else 2
                _fill(rows[count], event, channel, position, samples, size)
                count += 1
                position += size
        if position != end:
            return rows[:count], event
    return rows[:count], -1


@kernel
def expand_zle(words: np.ndarray, rows: np.ndarray, samples: np.ndarray) -> None:
    filled = 0
    for row in rows:
        start = row[START_WORD]
        for word in words[start + 1 : start + row[DETAIL]]:
            if word >> 28 == 8:
                for _ in range(2 * (word & 0xFFFFFFF)):
                    samples[filled] = words[start] >> 16
                    filled += 1
            else:
                samples[filled], samples[filled + 1] = word & 0x3FFF, (word >> 16) & 0x3FFF
                filled += 2


@kernel
def locate_psd(words: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, int]:
    rows = np.empty((len(words), 5), np.int64)
    count = np.int64(0)
    for event in range(len(bounds) - 1):
        header, end = bounds[event] // 4, bounds[event + 1] // 4
        position = header + _HEADER_WORDS
        for pair in range(8):
            if (words[header + 1] >> pair) & 1:
                if position + 2 > end:
                    return rows[:count], event
                size, form = words[position] & 0x3FFFFF, words[position + 1] & 0xFFFFFFFF
                samples = 8 * (form & 0xFFFF) * ((form >> 27) & 1)
                hit_words = 1 + samples // 2 + ((form >> 28) & 1) + ((form >> 30) & 1)
                if size < 2 or position + size > end or (size - 2) % hit_words or not (form >> 29) & 1:
                    return rows[:count], event
                for start in range(position + 2, position + size, hit_words):
                    _fill(rows[count], event, 2 * pair + (words[start] >> 31), start, samples, form)
                    count += 1
                position += size
        if position != end:
            return rows[:count], event
    return rows[:count], -1
