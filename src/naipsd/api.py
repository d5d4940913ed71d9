"""The functions behind `import naipsd`."""

import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats import registry
from naipsd.formats.order import natural_order
from naipsd.settings.problems import explain
from naipsd.settings.reading import ReadOptions
from naipsd.storage.hitfile import HitFile, is_hit_file

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def _expand(files: Files) -> list[Path]:
    names = [os.fspath(name) for name in ([files] if isinstance(files, str | os.PathLike) else files)]
    # A name that matches nothing is kept, for the reader to report.
    return [
        Path(match)
        for name in names
        for match in ([name] if Path(name).exists() else glob.glob(name) or [name])  # noqa: PTH207
    ]


def iterate_hits(
    files: Files, settings: ReadOptions | None = None, *, part: tuple[int, int] = (0, 1), **options: Any
) -> Iterator[Hits]:
    """One run's hits, a few megabytes at a time, from its raw files or its hit files.

    `files` is a path, a pattern or a list of them. `options` are the `digitiser` settings that concern
    reading, such as `format="v1730-psd"` or `tree="Events", waveforms=["RawWaveform_CH0"]`; they override
    `settings`. `part=(k, n)` gives the k-th of n shares, which joined in order are the whole.
    """
    try:
        settings = ReadOptions(**(settings.model_dump(exclude_unset=True) if settings else {}) | options)
    except ValidationError as error:
        raise InputError(
            "; ".join(f"{'.'.join(key)}: {cause}" for key, cause in explain(ReadOptions, error))
        ) from None
    paths = _expand(files)
    if paths and not settings.waveforms and is_hit_file(paths[0]):
        for path in natural_order(paths) if part[0] == 0 else ():
            with HitFile(path) as file:
                yield from (file.read(block, extra=True) for block in file.blocks)
    else:
        yield from registry.read_hits(paths, settings, part=part)


def read_hits(files: Files, settings: ReadOptions | None = None, **options: Any) -> Hits:
    """As `iterate_hits`, but all at once, in memory."""
    return Hits.concatenate(list(iterate_hits(files, settings, **options)))
