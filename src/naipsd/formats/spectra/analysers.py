"""The files of multichannel analysers: ORTEC's .Spe and .Chn, and Amptek's .mca.

The calibration that they carry is ignored.
"""

import re
import struct
from pathlib import Path

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.spectra.recorded import Cell, Recorded, from_channels, parse_cells, seconds_after

CHN_MARK = b"\xff\xff"
_CHN_HEADER = struct.Struct("<12xI12xHH")  # live time, first channel, number of channels
_CHN_TICK_S = 0.02
_CHN_TRAILER_MARKS = (struct.pack("<h", -101), struct.pack("<h", -102))
_CHN_TRAILER_BYTES = 512
_CHN_COUNT_BYTES = 4
_CHN_MAX_CHANNELS = 0xFFFF
_CHN_MAX_BYTES = _CHN_HEADER.size + _CHN_COUNT_BYTES * _CHN_MAX_CHANNELS + _CHN_TRAILER_BYTES
_MCA_CHANNEL_MULTIPLE = 256


def is_spe(text: str) -> bool:
    return bool(re.search(r"^[ \t]*\$(DATA|SPEC_ID):", text, re.IGNORECASE | re.MULTILINE))


def read_spe(text: str, path: Path) -> Recorded:
    cells: list[Cell] = []
    section = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip().startswith("$"):
            if cells:
                break
            section = line.strip().upper()
        elif section == "$DATA:":
            cells += [(number, cell) for cell in line.split()]
    if len(cells) < 2:
        raise InputError(f"{path}: has no counts under $DATA:")
    values = parse_cells(cells, path)
    first = values[0]
    last = values[1]
    counts = values[2:]
    # Some programs write the number of channels in place of the last one.
    if len(counts) not in (last - first + 1, last - first):
        raise InputError(
            f"{path}: $DATA: announces channels {first:g} to {last:g} but has {len(counts)} counts; the file "
            "is cut short or damaged"
        )
    return from_channels(counts, seconds_after(r"\$MEAS_TIM:\s*", text), first)


def is_mca(text: str) -> bool:
    return bool(re.search(r"^[ \t]*<<(PMCA SPECTRUM|DATA)>>", text, re.IGNORECASE | re.MULTILINE))


def read_mca(text: str, path: Path) -> Recorded:
    lines = [line.strip().upper() for line in text.rstrip().split("\n")]
    if lines.count("<<DATA>>") != 1:
        raise InputError(
            f"{path}: has {lines.count('<<DATA>>')} lines <<DATA>> among its {len(lines)}, where an Amptek "
            "spectrum has one; the file is cut short or damaged"
        )
    first = lines.index("<<DATA>>") + 1
    if "<<END>>" not in lines[first:]:
        raise InputError(
            f"{path}, line {len(lines)}: ends without the <<END>> of its counts; the file is cut short"
        )
    end = lines.index("<<END>>", first)
    cells = [(number, line) for number, line in enumerate(lines[first:end], start=first + 1) if line]
    counts = parse_cells(cells, path)
    # A lost line would shift every channel after it.
    if len(counts) % _MCA_CHANNEL_MULTIPLE:
        raise InputError(
            f"{path}, lines {first + 1} to {first + len(counts)}: has {len(counts)} counts, where Amptek's "
            f"analysers have a multiple of {_MCA_CHANNEL_MULTIPLE}; the file is damaged"
        )
    return from_channels(counts, seconds_after(r"\bLIVE_TIME *- *", text))


def read_chn(path: Path) -> Recorded:
    with path.open("rb") as stream:
        content = stream.read(_CHN_MAX_BYTES)
    if len(content) < _CHN_HEADER.size:
        raise InputError(f"{path}: is cut short at byte offset {len(content)}, inside an ORTEC .Chn header")
    live_ticks, first_channel, channels = _CHN_HEADER.unpack_from(content)
    end = _CHN_HEADER.size + _CHN_COUNT_BYTES * channels
    if len(content) < end:
        raise InputError(
            f"{path}: is cut short at byte offset {len(content)}; its ORTEC .Chn header announces {channels} "
            f"channels, which end at {end}"
        )
    # A file may end before its trailer, or within the trailer's mark.
    if not any(mark.startswith(content[end : end + 2]) for mark in _CHN_TRAILER_MARKS):
        raise InputError(
            f"{path}: is damaged, or no ORTEC .Chn file: at byte offset {end}, after the {channels} channels "
            "that its header announces, no trailer begins"
        )
    counts = np.frombuffer(content, "<i4", channels, _CHN_HEADER.size)
    if (counts < 0).any():
        offset = _CHN_HEADER.size + _CHN_COUNT_BYTES * int(np.argmax(counts < 0))
        raise InputError(f"{path}: is damaged at byte offset {offset}: a count is negative")
    live_time_s = live_ticks * _CHN_TICK_S if live_ticks else None
    return from_channels(counts.astype(float), live_time_s, first_channel)
