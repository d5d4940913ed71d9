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
from naipsd.formats.files import check_files, refuse_compressed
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
        """Whether the file's first bytes are of this format."""

    def read(self, request: Request) -> Iterator[Hits]:
        """The hits in file order. All chunks have the same sample type and extra columns.

        A chunk is from one file, the one last given to `request.enter`.
        """


# A file's format is that of the first reader here that recognises it.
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
    for name, reader in READERS.items():
        if reader.recognise(path, options):
            return name
    return None


def detect_format(path: Path, options: ReadOptions) -> Format:
    """The format that the options give, else the one that the run's first file shows."""
    name = options.format or recognise(path, options)
    if name is not None:
        return name
    if options.record_length:  # WaveDump without headers has nothing to recognise
        return "wavedump"
    refuse_compressed(path)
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


def settle_options(paths: Sequence[Path], options: ReadOptions) -> ReadOptions:
    """The options, completed from the run's files: the format, and WaveDump 2's sampling period."""
    if not (options.format or recognise(paths[0], options)):
        wavedump.refuse_mixture(paths)
    detected: dict[str, object] = {"format": detect_format(paths[0], options)}
    if detected["format"] == "wavedump2" and "sample_ns" not in options.model_fields_set:
        detected["sample_ns"] = wavedump2.sampling_period_ns(paths[0]) or options.sample_ns
    return options.model_copy(update=detected)


def _read_checking_clock(request: Request, name: Format) -> Iterator[Hits]:
    timeline = Timeline(request)
    for hits in READERS[name].read(request):
        if len(hits):
            timeline.add(request.file, hits)
            yield replace(hits, source=request.file)
    timeline.finish()


def _check_clock_between_parts(request: Request, name: Format) -> None:
    """Check the hits around the end of each part and file, which no one part sees together."""
    try:
        for _ in _read_checking_clock(request.boundaries_only(), name):
            pass
    except SecondClockError:
        raise
    except InputError:  # the part that holds the damage reports it
        return


def _refuse_other_formats(request: Request, name: Format) -> None:
    """Refuse a run with a file that is plainly of another format."""
    for path in request.paths:
        if READERS[name].recognise(path, request.options):
            continue
        other_name = recognise(path, request.options)
        if other_name is not None:
            origin = option_name("format") if request.options.format else request.paths[0]
            raise InputError(
                f"{path}: wrong format: from byte offset 0 it is {other_name}, but {origin} is {name}"
            )


def read_hits(
    paths: Sequence[Path],
    options: ReadOptions,
    *,
    chunk_bytes: int = CHUNK_BYTES,
    part: tuple[int, int] = (0, 1),
    progress: Callable[[int], None] = lambda _: None,
) -> Iterator[Hits]:
    """The hits of one run's files, in natural order, in chunks of about `chunk_bytes` and never empty.

    `part=(k, n)` gives the k-th of n parts, which joined in order are exactly the whole; a part may have
    no hits. `progress` is called with each number of input bytes that has been read.
    """
    part_number, parts = part
    if not 0 <= part_number < parts or chunk_bytes < 1:
        raise ValueError(f"part {part} must be (k, n) with 0 <= k < n, and chunk_bytes must be positive")
    keep_freed_memory()
    files = check_files(paths)
    request = Request(files.filled, options, chunk_bytes, part_number, parts, progress)
    for path in files.empty:
        request.warn_in_first_part(f"{path}: the file is empty; the run's other files are read without it")
    name = cast(Format, settle_options(files.filled, options).format)
    try:
        if part_number == 0 and parts > 1 and options.check_clock:
            _check_clock_between_parts(request, name)
        yield from _read_checking_clock(request, name)
    except InputError:
        _refuse_other_formats(request, name)  # a better explanation, if it holds
        raise
