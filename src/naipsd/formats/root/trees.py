"""Reading other programs' ROOT trees in bounded memory. uproot is loaded only once a ROOT file is met."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from naipsd.core.errors import InputError
from naipsd.core.limits import MAX_TRACE_SAMPLES
from naipsd.core.ragged import offsets_of
from naipsd.formats.request import Request
from naipsd.formats.stream import head_of
from naipsd.settings.reading import option_name

_SEAM_ENTRIES = 256
_TARRAY_TYPES = {"TArrayS": ">i2", "TArrayI": ">i4", "TArrayF": ">f4", "TArrayD": ">f8"}


def is_root(path: Path) -> bool:
    return head_of(path, 5).tobytes() == b"root\0"


@contextmanager
def damage_named(path: Path, place: str) -> Iterator[None]:
    """uproot and the codecs fail on a damaged file in every way that there is."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise InputError(f"{path}: damaged or cut short in {place} ({cause[:200]})") from None


@contextmanager
def _models_restored() -> Iterator[None]:
    """A damaged file can make uproot replace its model of a class, for every file that is opened later."""
    import uproot

    known = [cls.known_versions for cls in uproot.classes.values() if hasattr(cls, "known_versions")]
    saved = [dict(versions) for versions in known]
    try:
        yield
    finally:
        for versions, models in zip(known, saved, strict=True):
            versions.update(models)


@contextmanager
def open_trees(path: Path) -> Iterator[dict[str, Any]]:
    """The file's TTrees by name."""
    from naipsd.storage.rootfiles import open_root

    if not is_root(path):
        raise InputError(f"{path}: not a ROOT file: it lacks the word 'root' at byte offset 0")
    with _models_restored(), ExitStack() as stack:
        with damage_named(path, "its list of trees"):
            file = stack.enter_context(open_root(path))
            if (size := path.stat().st_size) < file.file.fEND:
                raise InputError(
                    f"{path}: cut short at byte offset {size}; it should have {file.file.fEND} bytes"
                )
            trees = {
                name: file[name] for name in file.keys(filter_classname=["TTree", "TNtuple*"], cycle=False)
            }
            if not trees:
                kinds = ", ".join(sorted(set(file.classnames().values()))) or "nothing"
                raise InputError(f"{path}: has no TTree; it holds {kinds}")
        yield trees


def choose(path: Path, kind: str, name: str, names: list[str], key: str) -> str:
    if name in names:
        return name
    close = get_close_matches(name, names, 1)
    raise InputError(
        f"{path}: has no {kind} '{name}', which {option_name(key)} names"
        + (f"; did you mean '{close[0]}'?" if close else ".")
        + f" It has: {', '.join(names[:40])}"
    )


def scalar_type(branch: Any) -> np.dtype | None:
    """The type of a branch with one number per entry."""
    stored = getattr(branch.interpretation, "from_dtype", None)
    return stored if stored is not None and stored.kind in "iuf" else None


def sample_type(branch: Any) -> np.dtype | None:
    """The type of the numbers of a branch with a vector, a C array or a TArray per entry."""
    if branch.typename in _TARRAY_TYPES:
        return np.dtype(_TARRAY_TYPES[branch.typename])
    content = getattr(branch.interpretation, "content", None)
    stored = getattr(content or branch.interpretation, "from_dtype", None)
    is_row = stored is not None and len(stored.shape) == (content is None) and stored.base.kind in "iuf"
    return stored.base if stored is not None and is_row else None


def count_entries(path: Path, branches: list[Any]) -> int:
    """The tree's entries, which every branch and its list of baskets must agree on."""
    with damage_named(path, "its list of baskets"):
        counts = {branch.name: branch.entry_offsets[-1] for branch in branches}
        entries = int(branches[0].tree.num_entries)  # a float before ROOT 5
    for name, count in counts.items():
        if count != entries:
            raise InputError(f"{path}: branch {name} has {count} entries, but its tree has {entries}")
    return entries


def read_scalars(path: Path, branch: Any, start: int, stop: int) -> np.ndarray:
    with damage_named(path, _place(branch, start)):
        return branch.array(entry_start=start, entry_stop=stop, library="np").reshape(stop - start)


def _place(branch: Any, entry: int) -> str:
    basket = max(0, int(np.searchsorted(branch.entry_offsets, entry, side="right")) - 1)
    seeks = branch.member("fBasketSeek")
    where = f", at or after byte offset {seeks[basket]}" if basket < len(seeks) else ""
    return f"branch {branch.name} from entry {entry}{where}"


def _interpretation(branch: Any) -> Any:
    """uproot makes an object of each TArray; as a row after a count it is read a hundred times faster."""
    import uproot

    if branch.typename in _TARRAY_TYPES and len(first := branch.basket(0).byte_offsets) > 1:
        stored = np.dtype(_TARRAY_TYPES[branch.typename])
        values = len(branch.array(entry_stop=1, library="np")[0])
        return uproot.AsJagged(uproot.AsDtype(stored), header_bytes=int(first[1]) - values * stored.itemsize)
    return branch.interpretation


def read_rows(path: Path, branch: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and samples of a branch of waveforms."""
    import awkward as ak

    with damage_named(path, _place(branch, start)):
        rows = branch.array(_interpretation(branch), entry_start=start, entry_stop=stop, library="ak")
        counts = ak.to_numpy(ak.num(rows, axis=1)).reshape(stop - start)
        samples = ak.to_numpy(ak.flatten(rows, axis=1))
        if counts.min() < 0 or counts.sum() != len(samples):
            raise ValueError("the lengths of its waveforms do not add up")
    if counts.max() > MAX_TRACE_SAMPLES:
        raise InputError(
            f"{path}: a waveform of {counts.max()} samples in {_place(branch, start + int(counts.argmax()))} "
            f"is over the limit of {MAX_TRACE_SAMPLES}"
        )
    return offsets_of(counts), samples


def shares(request: Request, counts: list[int]) -> Iterator[tuple[Path, tuple[int, int]]]:
    """The entries that fall to this part, of files that have these numbers of them."""
    for index, start, stop in request.shares(counts, _SEAM_ENTRIES):
        yield request.paths[index], (start, stop)


def entry_ranges(
    request: Request, path: Path, branches: list[Any], share: tuple[int, int]
) -> Iterator[tuple[int, int]]:
    """The share in chunks. They end where the bulkiest branch's baskets do, so each is unpacked once."""
    start, stop = share
    if start == stop:
        return
    entries = count_entries(path, branches)
    entry_bytes = max(0, sum(branch.uncompressed_bytes for branch in branches)) / entries + 32
    edges = np.array(max(branches, key=lambda branch: branch.uncompressed_bytes).entry_offsets)
    edges = np.unique([start, *edges[(edges > start) & (edges < stop)]])
    starts = edges[np.unique((edges - start) * entry_bytes // request.chunk_bytes, return_index=True)[1]]
    for first, last in pairwise([*starts.tolist(), stop]):
        request.enter(path)
        yield first, last
        request.progress(path.stat().st_size * (last - first) // entries)
