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


def _expand_patterns(files: Files) -> list[Path]:
    if isinstance(files, str | os.PathLike):
        files = [files]
    paths = []
    for file in files:
        name = os.fspath(file)
        matches = [] if Path(name).exists() else glob.glob(name)  # noqa: PTH207
        # A name that matches nothing is kept, for the reader to report.
        paths += [Path(match) for match in matches or [name]]
    return paths


def _merge_options(settings: ReadOptions | None, overrides: dict[str, Any]) -> ReadOptions:
    given = settings.model_dump(exclude_unset=True) if settings else {}
    try:
        return ReadOptions(**(given | overrides))
    except ValidationError as error:
        problems = [f"{'.'.join(key)}: {cause}" for key, cause in explain(ReadOptions, error)]
        raise InputError("; ".join(problems)) from None


def _iterate_hit_files(paths: list[Path]) -> Iterator[Hits]:
    for path in natural_order(paths):
        with HitFile(path) as file:
            for block in file.blocks:
                yield file.read(block, extra=True)


def iterate_hits(
    files: Files, settings: ReadOptions | None = None, *, part: tuple[int, int] = (0, 1), **options: Any
) -> Iterator[Hits]:
    """One run's hits, a few megabytes at a time, from its raw files or its hit files.

    `files` is a path, a pattern or a list of them. `options` are the `digitiser` settings that concern
    reading, such as `format="v1730-psd"` or `tree="Events", waveforms=["RawWaveform_CH0"]`; they override
    `settings`. `part=(k, n)` gives the k-th of n parts, which joined in order are the whole.
    """
    settings = _merge_options(settings, options)
    paths = _expand_patterns(files)
    are_hit_files = bool(paths) and not settings.waveforms and is_hit_file(paths[0])
    if not are_hit_files:
        yield from registry.read_hits(paths, settings, part=part)
    elif part[0] == 0:  # hit files are not divided, so the first part has them all
        yield from _iterate_hit_files(paths)


def read_hits(files: Files, settings: ReadOptions | None = None, **options: Any) -> Hits:
    """As `iterate_hits`, but all at once, in memory."""
    return Hits.concatenate(list(iterate_hits(files, settings, **options)))
