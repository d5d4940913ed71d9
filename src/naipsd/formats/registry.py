"""The formats by name, and the one way in to all of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol, cast

from naipsd.core.errors import InputError
from naipsd.core.heap import keep_freed_memory
from naipsd.core.hits import Hits
from naipsd.formats.caen import compass, v1730, wavedump, wavedump2
from naipsd.formats.caen.compass_csv import COLUMNS
from naipsd.formats.files import refuse_packed, sort_out
from naipsd.formats.request import Request, SecondClockError
from naipsd.formats.root import waveform_tree
from naipsd.formats.text import is_text
from naipsd.formats.timeline import Timeline
from naipsd.formats.xia import pixie16
from naipsd.settings.reading import Format, ReadOptions, option_name

CHUNK_BYTES = 8 << 20  # one block of a hit file, which then needs no further copy


class Reader(Protocol):
    """What a format's module provides."""

    def recognise(self, path: Path, options: ReadOptions) -> bool:
        """Whether the file's opening bytes are of this format."""

    def read(self, request: Request) -> Iterator[Hits]:
        """The hits in file order. All chunks have the same sample type and extra columns.

        A chunk is from one file, the one last given to `request.enter`.
        """


# Tried in this order.
READERS: dict[Format, Reader] = {
    "wavedump2": wavedump2,
    "pixie16": pixie16,
    "v1730-psd": v1730.Reader("PSD"),
    "v1730-zle": v1730.Reader("ZLE"),
    "v1730-raw": v1730.Reader("RAW"),
    "wavedump": wavedump,
    "compass": compass,
    "root": waveform_tree,
}


def recognise(path: Path, options: ReadOptions) -> Format | None:
    """The format that a file's bytes show, if any."""
    return next((name for name, reader in READERS.items() if reader.recognise(path, options)), None)


def detect_format(path: Path, options: ReadOptions) -> Format:
    """The format that the options give, else the one that the run's first file shows."""
    found = options.format or recognise(path, options) or ("wavedump" if options.record_length else None)
    if found is None:
        refuse_packed(path)
        if is_text(path):
            raise InputError(
                f"{path}: is text, but from byte offset 0 it has neither {COLUMNS} nor WaveDump's "
                f"headers or sample to a line, which are the texts that {option_name('format')} can name. "
                "If another program has saved it again, use the original"
            )
        raise InputError(
            f"{path}: its bytes, from offset 0, do not show its format. Set {option_name('format')} to one "
            f"of {', '.join(sorted(READERS))}; WaveDump without headers needs "
            f"{option_name('record_length')}. A file that begins inside a record needs the files before it"
        )
    return found


def settle_options(paths: Sequence[Path], options: ReadOptions) -> ReadOptions:
    """The options with what the run's files say of themselves: the format, and WaveDump 2's period."""
    if not (options.format or recognise(paths[0], options)):
        wavedump.refuse_mixture(paths)
    found: dict[str, object] = {"format": detect_format(paths[0], options)}
    if found["format"] == "wavedump2" and "sample_ns" not in options.model_fields_set:
        found["sample_ns"] = wavedump2.sampling_period_ns(paths[0]) or options.sample_ns
    return options.model_copy(update=found)


def _watched(request: Request, name: Format) -> Iterator[Hits]:
    timeline = Timeline(request)
    for hits in filter(len, READERS[name].read(request)):
        timeline.add(request.file, hits)
        yield replace(hits, source=request.file)
    timeline.finish()


def _check_seams(request: Request, name: Format) -> None:
    """No part sees a clock start again where it meets the next, nor that its file overlaps another's."""
    try:
        for _ in _watched(request.seams(), name):
            pass
    except SecondClockError:
        raise
    except InputError:  # the part that holds the damage reports it
        return


def _refuse_other_formats(request: Request, name: Format) -> None:
    for path in request.paths:
        if not READERS[name].recognise(path, request.options) and (found := recognise(path, request.options)):
            cause = f"{option_name('format')} is" if request.options.format else f"{request.paths[0]} is"
            raise InputError(f"{path}: wrong format: from byte offset 0 it is {found}, but {cause} {name}")


def read_hits(
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    chunk_bytes: int = CHUNK_BYTES,
    part: tuple[int, int] = (0, 1),
    progress: Callable[[int], None] = lambda _: None,
) -> Iterator[Hits]:
    """The hits of one run's files, in natural order, in chunks of about `chunk_bytes` and never empty.

    `part=(k, n)` gives the k-th of n shares, which joined in order are exactly the whole; a share may have
    no hits. `progress` is called with each number of input bytes that has been read.
    """
    if not 0 <= part[0] < part[1] or chunk_bytes < 1:
        raise ValueError(f"part {part} must be (k, n) with 0 <= k < n, and chunk_bytes must be positive")
    keep_freed_memory()
    filled, empty = sort_out(paths)
    request = Request(filled, options, chunk_bytes, *part, progress)
    for path in empty:
        request.warn_of_run(f"{path}: the file is empty; the run's other files are read without it")
    name = cast(Format, settle_options(filled, options).format)
    try:
        if request.part == 0 and request.parts > 1 and options.check_clock:
            _check_seams(request, name)
        yield from _watched(request, name)
    except InputError:
        _refuse_other_formats(request, name)  # a better explanation, if it holds
        raise
