"""WaveDump 3's binary files, with the header of WaveDump's source (WaveDump.c) or without one.

The files do not state the type of their samples: uint8 on x721 and x731 boards, float32 on an x742, and
uint16 on the rest.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from naipsd.core.compiled import kernel
from naipsd.core.errors import InputError
from naipsd.core.gather import gather
from naipsd.core.hits import Hits
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.formats.caen.wavedump_hits import (
    Headers,
    HitsWithHeaders,
    HitsWithoutHeaders,
    channel_in_name,
    trigger_channel,
)
from naipsd.formats.framing import Framing, Records, join_files, read_range, records_at
from naipsd.formats.request import Request
from naipsd.formats.stream import ByteStream, fields_at, head_of, words_of
from naipsd.settings.reading import ReadOptions, option_name

# The size counts bytes, those of the header included.
_HEADER_FIELDS = ("size", "board", "pattern", "channel", "event_counter", "time_tag")
_HEADER = np.dtype([(name, "<u4") for name in _HEADER_FIELDS])
_HEADER_BYTES = 24
_SIZE_BYTES = 4
_SIZE_AND_BOARD_BYTES = 8  # these are the same in every header of a file
_BOARD_BYTE = 4
_CHANNEL_BYTE = 12

# Later releases add two words to an x742's header: the DC offset and the start index cell.
_X742_HEADER_BYTES = 32
_X742_CELLS = 1024
_X742_GROUP_CHANNELS = 8
_LARGEST_DC_OFFSET = 0xFFFF
_FLOAT_BYTES = 4

# Choices, for guessing the type of the samples.
_MIN_GUESS_BYTES = 64
_FLOAT_SAMPLE_LIMIT = 1e5  # above any ADC's range
_MIN_FLOAT_MEDIAN = 2  # two uint16 samples, read as one float, give less
_MIN_FLOAT_HALVES_GAP = 200  # the halves of a float are unrelated, but neighbouring samples are close
_MAX_UINT8_GAP = 8

_BAD_SIZE = 1
_BAD_ADDRESS = 2


@kernel
def _walk(data: np.ndarray, max_record_bytes: int) -> tuple[np.ndarray, int]:
    """See `Framing.walk`. Records need not be aligned, so their little-endian words are read by bytes."""
    bounds = np.empty(len(data) // _HEADER_BYTES + 1, np.int64)
    count = 0
    position = 0
    fault = 0
    while position + _HEADER_BYTES <= len(data):
        header = data[position:]
        record_bytes = np.int64(header[0]) | header[1] << 8 | header[2] << 16 | header[3] << 24
        board_high_bits = header[_BOARD_BYTE + 2] | header[_BOARD_BYTE + 3]
        channel_high_bits = header[_CHANNEL_BYTE + 1] | header[_CHANNEL_BYTE + 2] | header[_CHANNEL_BYTE + 3]
        if record_bytes < _HEADER_BYTES or record_bytes > max_record_bytes:
            fault = _BAD_SIZE
        elif board_high_bits | channel_high_bits:
            fault = _BAD_ADDRESS
        if fault or position + record_bytes > len(data):
            break
        bounds[count] = position
        count += 1
        position += record_bytes
    bounds[count] = position
    return bounds[: count + 1], fault


_FRAMING = Framing(
    "WaveDump",
    lambda data: _walk(data, _X742_HEADER_BYTES + _FLOAT_BYTES * MAX_TRACE_SAMPLES),
    {
        _BAD_SIZE: f"its size is under {_HEADER_BYTES} bytes or over the limit, {MAX_TRACE_SAMPLES} samples",
        _BAD_ADDRESS: "its board is over 65535 or its channel over 255",
    },
    signature_mask=0xFF800000,  # a size within the limit has none of these bits
    signature=0,
)


def has_headers(path: Path) -> bool:
    """Samples can pass for one header, but not for two alike, nor for one that gives the file's size."""
    records = records_at(ByteStream([path]), _FRAMING, at_least=2)
    if not len(records):
        return False
    first_mark = records.data[:_SIZE_AND_BOARD_BYTES]
    second_mark = records.data[records.stops[0] :][:_SIZE_AND_BOARD_BYTES]
    if len(second_mark) < _SIZE_AND_BOARD_BYTES:
        return True
    return np.array_equal(first_mark, second_mark) or (len(records) >= 2 and not records.fault)


def has_later_header(path: Path, like: Path) -> bool | None:
    """Whether a header as in `like` comes within a record's length; None if the file is shorter than that."""
    mark = head_of(like, _SIZE_AND_BOARD_BYTES).tobytes()
    record_bytes = int.from_bytes(mark[:_SIZE_BYTES], "little")
    search_bytes = record_bytes + len(mark)
    head = head_of(path, search_bytes).tobytes()
    if mark in head:
        return True
    return False if len(head) == search_bytes else None


def _look_like_floats(data: np.ndarray) -> bool:
    magnitudes = np.abs(words_of(data).view("<f4"))
    halves = words_of(data).view("<u2").reshape(-1, 2).astype(np.int64)
    return bool(
        (magnitudes < _FLOAT_SAMPLE_LIMIT).all()
        and np.median(magnitudes) >= _MIN_FLOAT_MEDIAN
        and np.median(np.abs(np.diff(halves))) > _MIN_FLOAT_HALVES_GAP
    )


def _look_like_bytes(data: np.ndarray) -> bool:
    """The high byte of a uint16 sample hardly changes. If each byte is a sample, odd and even are alike."""
    if len(data) % 2:
        return True
    even = data[0::2].astype(np.int64)
    odd = data[1::2].astype(np.int64)
    even_step = np.abs(np.diff(even)).mean()
    odd_step = np.abs(np.diff(odd)).mean()
    both_vary = odd_step > even_step / 2
    are_close = np.abs(odd - even).mean() < min(_MAX_UINT8_GAP, 2 * even_step)
    return bool(both_vary and are_close)


def _guess_sample_type(data: np.ndarray) -> np.dtype:
    """The type in which neighbouring samples are close."""
    if _look_like_floats(data):
        return np.dtype("float32")
    return np.dtype("uint8" if _look_like_bytes(data) else "uint16")


def _sample_type(options: ReadOptions, first_samples: dict[Path, np.ndarray]) -> np.dtype:
    """As given, or else as guessed from the bytes of each file's first samples, which must agree."""
    if options.sample_type:
        return np.dtype(options.sample_type)
    path_of_type = {}
    for path, data in first_samples.items():
        if len(data) >= _MIN_GUESS_BYTES:
            path_of_type[_guess_sample_type(data)] = path
    if len(path_of_type) > 1:
        guesses = ", but ".join(
            f"{path} seems to hold {sample_type} samples" for sample_type, path in path_of_type.items()
        )
        raise InputError(f"{guesses}; if they are of one run, set {option_name('sample_type')}")
    return next(iter(path_of_type), np.dtype("uint16"))


def _at_least_16_bits(samples: np.ndarray) -> np.ndarray:
    return samples.astype(np.uint16) if samples.dtype == np.uint8 else samples


def _header_bytes(first_record: np.ndarray, sample_type: np.dtype) -> int:
    """The size of a file's headers. An x742's two further words, if read as samples, would be under 1e-40."""
    if sample_type != np.float32 or len(first_record) < _X742_HEADER_BYTES:
        return _HEADER_BYTES
    dc_offset, start_cell = words_of(first_record[_HEADER_BYTES:_X742_HEADER_BYTES])
    if dc_offset > _LARGEST_DC_OFFSET or start_cell >= _X742_CELLS:
        return _HEADER_BYTES
    # Two zeros could be samples, unless exactly the board's 1024 samples follow them.
    fills_cells = len(first_record) == _X742_HEADER_BYTES + _FLOAT_BYTES * _X742_CELLS
    return _X742_HEADER_BYTES if dc_offset or start_cell or fills_cells else _HEADER_BYTES


def _x742_channels(path: Path, header_channels: np.ndarray) -> np.ndarray:
    """An x742's header may count channels within a group of eight; the file's name does not."""
    named_channel = channel_in_name(path)
    if named_channel is None:
        return header_channels
    is_trigger = trigger_channel(path.name) is not None
    counts_within_group = header_channels == named_channel % _X742_GROUP_CHANNELS
    return np.where(counts_within_group | is_trigger, named_channel, header_channels)


def _decode(records: Records, maker: HitsWithHeaders, sample_type: np.dtype, header_bytes: int) -> Hits:
    fields = fields_at(records.data, records.starts, _HEADER)
    trace_bytes = fields["size"].astype(np.int64) - header_bytes
    lengths, spare_bytes = np.divmod(trace_bytes, sample_type.itemsize)
    invalid = (spare_bytes > 0) | (lengths < 0) | (lengths > MAX_TRACE_SAMPLES)
    if invalid.any():
        raise records.error_at(
            int(np.argmax(invalid)),
            f"the record does not hold a whole number of {sample_type} samples, up to the limit of "
            f"{MAX_TRACE_SAMPLES}; it is damaged, or needs {option_name('sample_type')}",
        )
    channels = fields["channel"]
    if sample_type == np.float32:
        channels = _x742_channels(records.stream.paths[0], channels)
    headers = Headers(
        board=fields["board"],
        channel=channels,
        event_counter=fields["event_counter"],
        pattern=fields["pattern"],
        time_tag=fields["time_tag"],
    )
    offsets, samples = gather(records.data, records.starts + header_bytes, lengths, sample_type)
    return maker.make(headers, offsets, _at_least_16_bits(samples))


def _first_record(stream: ByteStream) -> np.ndarray:
    """Its bytes; none if the stream has no whole record."""
    records = records_at(stream, _FRAMING)
    record_bytes = records.stops[0] if len(records) else 0
    return records.data[:record_bytes].copy()


def _read_with_headers(request: Request) -> Iterator[Hits]:
    first_records = {stream: _first_record(stream) for stream in join_files(request, _FRAMING)}
    first_samples = {stream.paths[0]: data[_X742_HEADER_BYTES:] for stream, data in first_records.items()}
    sample_type = _sample_type(request.options, first_samples)
    maker = HitsWithHeaders(request, is_x742=sample_type == np.float32)
    for stream, first_record in first_records.items():
        header_bytes = _header_bytes(first_record, sample_type)
        for records in read_range(request, stream, _FRAMING):
            yield _decode(records, maker, sample_type, header_bytes)


def _streams_without_headers(paths: list[Path], record_bytes: int) -> list[ByteStream]:
    """A stream for each file. But a channel's files that only add up to whole waveforms were cut from one."""
    paths_by_channel = defaultdict(list)
    for path in paths:
        paths_by_channel[channel_in_name(path)].append(path)
    streams = []
    for channel_paths in paths_by_channel.values():
        joined = ByteStream(channel_paths)
        separate = [ByteStream([path]) for path in channel_paths]
        if joined.size % record_bytes == 0 and any(stream.size % record_bytes for stream in separate):
            streams.append(joined)
        else:
            streams.extend(separate)
    return streams


def _read_without_headers(request: Request) -> Iterator[Hits]:
    maker = HitsWithoutHeaders(request)
    first_path = request.paths[0]
    sample_type = _sample_type(request.options, {first_path: head_of(first_path, 4096)})
    record_bytes = maker.record_length * sample_type.itemsize
    chunk_bytes = max(1, request.chunk_bytes // record_bytes) * record_bytes
    for stream in _streams_without_headers(request.paths, record_bytes):
        lost_bytes = stream.size % record_bytes
        whole_bytes = stream.size - lost_bytes
        for position in range(0, whole_bytes, chunk_bytes):
            data = stream.read(position, min(chunk_bytes, whole_bytes - position))
            request.progress(len(data))
            yield maker.make(stream.paths[0], _at_least_16_bits(data.view(sample_type)))
        if lost_bytes:
            request.warn(f"{stream.cut_message(lost_bytes)}; check {option_name('record_length')}")
    maker.finish()


def read(request: Request) -> Iterator[Hits]:
    first_path = request.paths[0]
    if has_headers(first_path):
        return _read_with_headers(request)
    # A first file that ends inside its first record has a header too, which no second one confirms.
    if request.options.record_length is None and not records_at(ByteStream([first_path]), _FRAMING).fault:
        return _read_with_headers(request)
    return _read_without_headers(request)
