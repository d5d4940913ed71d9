"""CAEN WaveDump 3: a file per channel, binary or ASCII, with or without a header before each waveform."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.formats.caen import wavedump_text
from naipsd.formats.caen.wavedump_hits import BareHits, HeaderHits, named_channel, trigger_channel
from naipsd.formats.framing import Framing, Records, join_files, read_range, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, head_of, words_of
from naipsd.settings.reading import ReadOptions, option_name

_FIELDS = ("size", "board", "pattern", "channel", "counter", "tag")
_HEADER = np.dtype([(name, "<u4") for name in _FIELDS])
_HEADER_BYTES, _LONG_HEADER_BYTES = 24, 32
_X742_CELLS = 1024
_BAD_SIZE, _BAD_ADDRESS = 1, 2


@kernel
def _walk(data: np.ndarray, largest: int) -> tuple[np.ndarray, int]:
    bounds = np.empty(len(data) // _HEADER_BYTES + 1, np.int64)
    count = position = fault = 0
    while position + _HEADER_BYTES <= len(data):
        header = data[position:]
        size = np.int64(header[0]) | header[1] << 8 | header[2] << 16 | header[3] << 24
        if size < _HEADER_BYTES or size > largest:
            fault = _BAD_SIZE
        elif header[6] | header[7] | header[13] | header[14] | header[15]:
            fault = _BAD_ADDRESS
        if fault or position + size > len(data):
            break
        bounds[count] = position
        count += 1
        position += size
    bounds[count] = position
    return bounds[: count + 1], fault


_FRAMING = Framing(
    "WaveDump",
    lambda data: _walk(data, _LONG_HEADER_BYTES + 4 * MAX_TRACE_SAMPLES),
    {
        _BAD_SIZE: f"its size is under {_HEADER_BYTES} bytes or over the limit, {MAX_TRACE_SAMPLES} samples",
        _BAD_ADDRESS: "its board is over 65535 or its channel over 255",
    },
    signature=(0xFF800000, 0),
)


def _has_headers(path: Path) -> bool:
    """Samples can pass for one header, but not for two alike, nor for one that gives the file's size."""
    records = records_at(ByteStream([path]), _FRAMING, at_least=2)
    size = int(records.bounds[min(1, len(records))])
    if not size or len(records.data) < size + 8:
        return size > 0
    alike = bool((records.data[:8] == records.data[size : size + 8]).all())
    return alike or (len(records) >= 2 and not records.fault)


def recognise(path: Path, options: ReadOptions) -> bool:
    return wavedump_text.is_text(path) or _has_headers(path)


def _likely_sample_type(data: np.ndarray) -> np.dtype:
    """The one in which neighbouring samples are close."""
    halves = words_of(data).view("<u2").reshape(-1, 2).astype(np.int64)
    sizes = np.abs(words_of(data).view("<f4"))
    if (sizes < 1e5).all() and np.median(sizes) >= 2 and np.median(np.abs(np.diff(halves))) > 200:
        return np.dtype("float32")
    low, high = data[: len(data) // 2 * 2].reshape(-1, 2).astype(np.int64).T
    both_vary = 2 * np.abs(np.diff(high)).mean() > np.abs(np.diff(low)).mean()
    alike = np.abs(high - low).mean() < min(8, 2 * np.abs(np.diff(low)).mean())
    return np.dtype("uint8" if len(data) % 2 or (both_vary and alike) else "uint16")


def _shared_sample_type(options: ReadOptions, openings: dict[Path, np.ndarray]) -> np.dtype:
    """As given, or else as the first samples of all the files agree."""
    if options.sample_type:
        return np.dtype(options.sample_type)
    found = {_likely_sample_type(data): path for path, data in openings.items() if len(data) >= 64}
    if len(found) > 1:
        seeming = ", but ".join(f"{path} seems to hold {dtype} samples" for dtype, path in found.items())
        raise InputError(f"{seeming}; if they are of one run, set {option_name('sample_type')}")
    return next(iter(found), np.dtype("uint16"))


def _widened(samples: np.ndarray) -> np.ndarray:
    return samples.astype(np.uint16) if samples.dtype == np.uint8 else samples


def _header_bytes(first: np.ndarray, sample_type: np.dtype) -> int:
    """Later releases add the DC offset and the start cell to an x742's header; no float is so small."""
    if sample_type != np.float32 or len(first) < _LONG_HEADER_BYTES:
        return _HEADER_BYTES
    offset, cell = words_of(first)[6:8]
    fills_cells = len(first) == _LONG_HEADER_BYTES + 4 * _X742_CELLS
    is_long = offset <= 0xFFFF and cell < _X742_CELLS and (offset or cell or fills_cells)
    return _LONG_HEADER_BYTES if is_long else _HEADER_BYTES


def _x742_channels(path: Path, channels: np.ndarray) -> np.ndarray:
    """An x742's header may count channels within a group of eight; the file's name does not."""
    named = named_channel(path)
    if named is None:
        return channels
    return np.where((channels == named % 8) | (trigger_channel(path.name) is not None), named, channels)


def _decode(records: Records, maker: HeaderHits, sample_type: np.dtype, header_bytes: int) -> Hits:
    fields = fields_at(records.data, records.starts, _HEADER)
    counts, odd_bytes = np.divmod(fields["size"].astype(np.int64) - header_bytes, sample_type.itemsize)
    if (bad := (odd_bytes > 0) | (counts < 0) | (counts > MAX_TRACE_SAMPLES)).any():
        raise records.damage(
            int(np.argmax(bad)),
            f"the record does not hold a whole number of {sample_type} samples, up to the limit of "
            f"{MAX_TRACE_SAMPLES}; it is damaged, or needs {option_name('sample_type')}",
        )
    path, header = records.stream.paths[0], {name: fields[name] for name in _FIELDS}
    if sample_type == np.float32:
        header["channel"] = _x742_channels(path, header["channel"])
    offsets, samples = gather(records.data, records.starts + header_bytes, counts, sample_type)
    return maker.make(header, offsets, _widened(samples))


def _first_record(stream: ByteStream) -> np.ndarray:
    opening = records_at(stream, _FRAMING)
    return opening.data[: opening.bounds[min(1, len(opening))]].copy()


def _read_records(request: Request) -> Iterator[Hits]:
    streams = join_files(request, _FRAMING)
    firsts = [_first_record(stream) for stream in streams]
    openings = {
        stream.paths[0]: first[_LONG_HEADER_BYTES:] for stream, first in zip(streams, firsts, strict=True)
    }
    sample_type = _shared_sample_type(request.options, openings)
    maker = HeaderHits(request, x742=sample_type == np.float32)
    for stream, first in zip(streams, firsts, strict=True):
        for records in read_range(request, stream, _FRAMING):
            yield _decode(records, maker, sample_type, _header_bytes(first, sample_type))


def _read_bare(request: Request) -> Iterator[Hits]:
    maker = BareHits(request)
    sample_type = _shared_sample_type(request.options, {request.paths[0]: head_of(request.paths[0], 4096)})
    record_bytes = maker.record_length * sample_type.itemsize
    step = max(1, request.chunk_bytes // record_bytes) * record_bytes
    by_channel = defaultdict(list)
    for path in request.paths:
        by_channel[named_channel(path)].append(path)
    for paths in by_channel.values():
        streams, joined = [ByteStream([path]) for path in paths], ByteStream(paths)
        if joined.size % record_bytes == 0 and any(stream.size % record_bytes for stream in streams):
            streams = [joined]  # files that only add up to whole waveforms were cut from one
        for stream in streams:
            lost_bytes = stream.size % record_bytes
            for position in range(0, stream.size - lost_bytes, step):
                data = stream.read(position, min(step, stream.size - lost_bytes - position))
                request.progress(len(data))
                yield maker.make(stream.paths[0], _widened(data.view(sample_type)))
            if lost_bytes:
                request.warn(f"{stream.cut_message(lost_bytes)}; check {option_name('record_length')}")
    maker.finish()


def _holds_a_header(path: Path, like: Path) -> bool | None:
    """Whether one comes within a record's length of the start; None if the file is shorter than that."""
    if wavedump_text.has_headers(like):
        return wavedump_text.holds_a_header(path, like)
    mark = head_of(like, 8).tobytes()  # the size and the board
    reach = int.from_bytes(mark[:4], "little") + len(mark)
    opening = head_of(path, reach).tobytes()
    return mark in opening or (False if len(opening) == reach else None)


def refuse_mixture(paths: Sequence[Path]) -> None:
    """Among files with headers, one that opens without must be the rest of a record that was cut."""
    texts = [path for path in paths if wavedump_text.has_headers(path)]
    binaries = [path for path in paths if path not in texts and _has_headers(path)]
    if texts and binaries:
        raise InputError(
            f"{binaries[0]}: is binary from byte offset 0, but {texts[0]} is text; a run has one kind"
        )
    headed = texts or binaries
    channels = {named_channel(path) for path in headed}
    for path in paths if headed else ():
        if path not in headed:
            holds = _holds_a_header(path, headed[0])
            if holds is False or (holds is None and named_channel(path) not in {*channels, None}):
                raise InputError(
                    f"{path}: from byte offset 0 it lacks the WaveDump headers that {headed[0].name} has, so "
                    f"its waveforms have no times to pair them by. Leave it out, or read it on its own with "
                    f"{option_name('record_length')}"
                )


def read(request: Request) -> Iterator[Hits]:
    if request.part != 0:  # times depend on all the records before
        return
    refuse_mixture(request.paths)
    first = request.paths[0]
    if wavedump_text.is_text(first):
        yield from wavedump_text.read(request)
    elif _has_headers(first) or (
        request.options.record_length is None and not records_at(ByteStream([first]), _FRAMING).fault
    ):
        yield from _read_records(request)
    else:
        yield from _read_bare(request)
