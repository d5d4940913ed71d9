"""Reading a run through to find out what it holds, keeping whatever is learnt before any damage."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from warnings import catch_warnings

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import Hits, RawFile
from naipsd.formats.files import check_files
from naipsd.formats.inspection.branches import guess_branches
from naipsd.formats.inspection.grouping import group_into_runs
from naipsd.formats.inspection.survey import ChannelSurvey, add_hits
from naipsd.formats.registry import read_hits, recognise, settle_options
from naipsd.formats.request import SecondClockError
from naipsd.formats.root.trees import is_root
from naipsd.formats.root.waveform_tree import TreeListing, list_trees
from naipsd.settings.reading import ReadOptions

HIT_FILE = "naipsd hit file"


@dataclass
class Inspection:
    """One run. `options` are those that it was read with, and `error` is what stopped the reading."""

    paths: list[Path]
    options: ReadOptions
    format: str | None = None
    trees: list[TreeListing] = field(default_factory=list)
    channels: dict[tuple[int, int], ChannelSurvey] = field(default_factory=dict)
    rejected_branches: dict[str, str] = field(default_factory=dict)  # with the reason for each
    sources: set[RawFile] = field(default_factory=set)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    second_clock: bool = False
    stopped_early: bool = False
    has_times: bool = True

    @property
    def hits(self) -> int:
        return sum(survey.hits for survey in self.channels.values())


def _is_hit_file(path: Path) -> bool:
    if not is_root(path):
        return False
    from naipsd.storage.hitfile import is_hit_file  # it loads uproot, which only a ROOT file needs

    return is_hit_file(path)


def _format_for_grouping(path: Path, options: ReadOptions) -> str | None:
    """The file's format. A file that is to stand alone gets its path instead, which no other has."""
    try:
        if not path.is_file() or _is_hit_file(path):
            return str(path)
        return options.format or recognise(path, options)
    except InputError:
        return str(path)


def runs_among(paths: list[Path], options: ReadOptions, join_parts: bool = True) -> list[list[Path]]:
    """Sort files into runs by their names and formats. One that cannot be read stands alone.

    Without `join_parts`, a number at the end of a name is taken to count acquisitions.
    """
    formats = {path: _format_for_grouping(path, options) for path in paths}
    return group_into_runs(formats, join_parts)


def _read_hit_file(run: Inspection, path: Path) -> Iterator[Hits]:
    from naipsd.storage.hitfile import HitFile

    run.format = HIT_FILE
    with HitFile(path) as file:
        run.warnings += file.record["warnings"]
        run.has_times = not file.made_up_times
        sample_ns = file.record["settings"].get("digitiser", {}).get("sample_ns")
        if sample_ns:
            run.options = run.options.model_copy(update={"sample_ns": sample_ns})
        yield from file


def _read(run: Inspection, progress: Callable[[int], None]) -> Iterator[Hits]:
    """The run's hits. What is learnt on the way is noted in `run`."""
    paths = check_files(run.paths).filled
    if _is_hit_file(paths[0]):
        yield from _read_hit_file(run, paths[0])
        return

    settled = settle_options(paths, run.options)
    run.format = settled.format
    # A detected format stays out of the options, so that no message blames a flag that was not given.
    run.options = settled.model_copy(update={"format": run.options.format})
    if run.format == "root" and not run.options.waveforms:
        run.trees = list_trees(paths[0])
        guess = guess_branches(paths[0], run.trees, run.options)
        run.options = guess.options
        run.rejected_branches = guess.rejected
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
    with catch_warnings(record=True, action="always", category=DataWarning) as caught:
        try:
            for hits in _read(run, progress):
                if hits.source:
                    run.sources.add(hits.source)
                    run.has_times = not hits.source.made_up_times
                if max_hits is not None and run.hits + len(hits) > max_hits:
                    add_hits(run.channels, hits[: max_hits - run.hits])
                    run.stopped_early = True
                    break
                add_hits(run.channels, hits)
        except InputError as error:
            run.error = str(error)
            run.second_clock = isinstance(error, SecondClockError)
    for warning in caught:
        if issubclass(warning.category, DataWarning):
            run.warnings.append(str(warning.message))
    return run
