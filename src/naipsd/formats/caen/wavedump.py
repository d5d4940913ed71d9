"""The reader of CAEN WaveDump 3, which writes a file for each channel.

The files are binary or ASCII, and have a header before each waveform or none. This module tells which.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.caen import wavedump_binary, wavedump_text
from naipsd.formats.caen.wavedump_hits import channel_in_name
from naipsd.formats.request import Request
from naipsd.settings.reading import ReadOptions, option_name


def recognise(path: Path, options: ReadOptions) -> bool:
    return wavedump_text.is_text(path) or wavedump_binary.has_headers(path)


def refuse_mixture(paths: Sequence[Path]) -> None:
    """Refuse a run whose files are partly text and partly binary, or partly without headers.

    Among files with headers, one that begins without must be the rest of a record that was cut.
    """
    texts = [path for path in paths if wavedump_text.has_headers(path)]
    binaries = [path for path in paths if path not in texts and wavedump_binary.has_headers(path)]
    if texts and binaries:
        raise InputError(
            f"{binaries[0]}: is binary from byte offset 0, but {texts[0]} is text; a run has one kind"
        )
    with_headers = texts or binaries
    if not with_headers:
        return
    has_later_header = wavedump_text.has_later_header if texts else wavedump_binary.has_later_header
    known_channels = {None, *map(channel_in_name, with_headers)}
    for path in paths:
        if path in with_headers:
            continue
        continues_record = has_later_header(path, with_headers[0])
        if continues_record is None:  # too short to tell, so its name decides
            continues_record = channel_in_name(path) in known_channels
        if not continues_record:
            raise InputError(
                f"{path}: from byte offset 0 it lacks the WaveDump headers that {with_headers[0].name} has, "
                "so its waveforms have no times to pair them by. Leave it out, or read it on its own with "
                f"{option_name('record_length')}"
            )


def read(request: Request) -> Iterator[Hits]:
    if request.part != 0:  # a time depends on all the records before it
        return
    refuse_mixture(request.paths)
    if wavedump_text.is_text(request.paths[0]):
        yield from wavedump_text.read(request)
    else:
        yield from wavedump_binary.read(request)
