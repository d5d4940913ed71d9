"""Reading a run through to find out what it holds, keeping whatever is learnt before any damage."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import Hits, RawFile
from naipsd.formats.files import check_files
from naipsd.formats.inspection.branches import guess_branches
from naipsd.formats.inspection.survey import ChannelSurvey, add_hits, group_into_runs
from naipsd.formats.registry import read_hits, recognise, settle_options
from naipsd.formats.request import SecondClockError
from naipsd.formats.root.trees import is_root
from naipsd.formats.root.waveform_tree import TreeListing, list_trees
from naipsd.settings.reading import ReadOptions

HIT_FILE = "naipsd hit file"


@dataclass
class Inspection:
    """One run. `options` are those it was read with, and `fault` is what stopped the reading."""

    paths: list[Path]
    options: ReadOptions
    format: str | None = None
    trees: list[TreeListing] = field(default_factory=list)
    channels: dict[tuple[int, int], ChannelSurvey] = field(default_factory=dict)
    passed_over: dict[str, str] = field(default_factory=dict)
    sources: set[RawFile] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    fault: str | None = None
    second_clock: bool = False
    stopped_early: bool = False
    has_times: bool = True

    @property
    def hits(self) -> int:
        return sum(channel.hits for channel in self.channels.values())


def _is_hit_file(path: Path) -> bool:
    if not is_root(path):
        return False
    from naipsd.storage.hitfile import is_hit_file

    return is_hit_file(path)


def runs_among(paths: list[Path], options: ReadOptions, parts: bool = True) -> list[list[Path]]:
    """Sort files into runs by their names and formats. One that cannot be read stands alone.

    Without `parts`, a number at the end of a name is taken to count acquisitions.
    """
    formats: dict[Path, str | None] = {}
    for path in paths:
        try:
            if not path.is_file() or _is_hit_file(path):
                formats[path] = str(path)
            else:
                formats[path] = options.format or recognise(path, options)
        except InputError:
            formats[path] = str(path)
    return group_into_runs(formats, parts)


def _chunks(run: Inspection, progress: Callable[[int], None]) -> Iterator[Hits]:
    filled = check_files(run.paths).filled
    first = filled[0]
    if _is_hit_file(first):
        from naipsd.storage.hitfile import HitFile

        run.format = HIT_FILE
        with HitFile(first) as file:
            run.notes += file.record["warnings"]
            run.has_times = not file.made_up_times
            if stored_ns := file.record["settings"].get("digitiser", {}).get("sample_ns"):
                run.options = run.options.model_copy(update={"sample_ns": stored_ns})
            yield from file
        return
    run.options = settle_options(filled, given := run.options)
    run.format = run.options.format
    run.options = run.options.model_copy(update={"format": given.format})
    if run.format == "root" and not run.options.waveforms:
        run.trees = list_trees(first)
        guess = guess_branches(first, run.trees, run.options)
        run.options, run.passed_over = guess.options, guess.passed_over
        if not run.options.waveforms:
            return
    yield from read_hits(run.paths, run.options, progress=progress)


def inspect_run(
    paths: list[Path],
    options: ReadOptions,
    max_hits: int | None = None,
    progress: Callable[[int], None] = lambda _: None,
) -> Inspection:
    run = Inspection(paths, options)
    with warnings.catch_warnings(record=True, action="always", category=DataWarning) as heard:
        try:
            for hits in _chunks(run, progress):
                if hits.source:
                    run.sources.add(hits.source)
                    run.has_times = not hits.source.made_up_times
                run.stopped_early = max_hits is not None and run.hits + len(hits) > max_hits
                add_hits(run.channels, hits[: max_hits - run.hits] if max_hits else hits)
                if run.stopped_early:
                    break
        except InputError as error:
            run.fault, run.second_clock = str(error), isinstance(error, SecondClockError)
    run.notes += [str(warning.message) for warning in heard if issubclass(warning.category, DataWarning)]
    return run
