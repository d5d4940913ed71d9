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
from naipsd.formats.request import Piece, Request
from naipsd.formats.stream import head_of
from naipsd.settings.reading import option_name

_BOUNDARY_ENTRIES = 256  # a choice: read on either side of the end of a file or part, to check the clock
_OVERHEAD_BYTES_PER_ENTRY = 32  # about what a hit's columns take, beside its samples
_MAX_NAMES_LISTED = 40
_TARRAY_TYPES = {"TArrayS": ">i2", "TArrayI": ">i4", "TArrayF": ">f4", "TArrayD": ">f8"}


def is_root(path: Path) -> bool:
    return head_of(path, 5).tobytes() == b"root\0"


@contextmanager
def reporting_damage(path: Path, place: str) -> Iterator[None]:
    """Turn any exception into an InputError, since uproot and the codecs raise many kinds on damage."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        message_lines = str(error).strip().splitlines()
        cause = message_lines[0] if message_lines else type(error).__name__
        raise InputError(f"{path}: damaged or cut short in {place} ({cause[:200]})") from None


@contextmanager
def _models_restored() -> Iterator[None]:
    """Restore uproot's models of ROOT's classes, which a damaged file can replace for all later files."""
    import uproot

    version_tables = [cls.known_versions for cls in uproot.classes.values() if hasattr(cls, "known_versions")]
    saved = [dict(versions) for versions in version_tables]
    try:
        yield
    finally:
        for versions, models in zip(version_tables, saved, strict=True):
            versions.update(models)


@contextmanager
def open_trees(path: Path) -> Iterator[dict[str, Any]]:
    """The file's TTrees by name."""
    from naipsd.storage.rootfiles import open_root

    if not is_root(path):
        raise InputError(f"{path}: not a ROOT file: it lacks the word 'root' at byte offset 0")
    with _models_restored(), ExitStack() as stack:
        with reporting_damage(path, "its list of trees"):
            file = stack.enter_context(open_root(path))
            size = path.stat().st_size
            if size < file.file.fEND:
                raise InputError(
                    f"{path}: cut short at byte offset {size}; it should have {file.file.fEND} bytes"
                )
            names = file.keys(filter_classname=["TTree", "TNtuple*"], cycle=False)
            trees = {name: file[name] for name in names}
            if not trees:
                kinds = ", ".join(sorted(set(file.classnames().values()))) or "nothing"
                raise InputError(f"{path}: has no TTree; it holds {kinds}")
        yield trees


def require_name(path: Path, kind: str, name: str, names: list[str], option: str) -> None:
    """Refuse a tree or branch that `option` names, unless it is among the file's `names`."""
    if name in names:
        return
    close_names = get_close_matches(name, names, 1)
    hint = f"; did you mean '{close_names[0]}'?" if close_names else "."
    raise InputError(
        f"{path}: has no {kind} '{name}', which {option_name(option)} names{hint} "
        f"It has: {', '.join(names[:_MAX_NAMES_LISTED])}"
    )


def _stored_numbers(interpretation: Any, dimensions: int) -> np.dtype | None:
    """The type of the numbers, if uproot reads each item as an array of these dimensions."""
    stored = getattr(interpretation, "from_dtype", None)
    if stored is None or len(stored.shape) != dimensions or stored.base.kind not in "iuf":
        return None
    return stored.base


def scalar_type(branch: Any) -> np.dtype | None:
    """The type of a branch with one number per entry; None for any other branch."""
    return _stored_numbers(branch.interpretation, dimensions=0)


def sample_type(branch: Any) -> np.dtype | None:
    """The type of the numbers of a branch with a vector, a C array or a TArray per entry; else None."""
    if branch.typename in _TARRAY_TYPES:
        return np.dtype(_TARRAY_TYPES[branch.typename])
    has_variable_length = getattr(branch.interpretation, "content", None) is not None
    if has_variable_length:
        return _stored_numbers(branch.interpretation.content, dimensions=0)
    return _stored_numbers(branch.interpretation, dimensions=1)


def count_entries(path: Path, branches: list[Any]) -> int:
    """The tree's entries, which every branch and its list of baskets must agree on."""
    with reporting_damage(path, "its list of baskets"):
        counts = {branch.name: branch.entry_offsets[-1] for branch in branches}
        entries = int(branches[0].tree.num_entries)  # a float before ROOT 5
    for name, count in counts.items():
        if count != entries:
            raise InputError(f"{path}: branch {name} has {count} entries, but its tree has {entries}")
    return entries


def read_scalars(path: Path, branch: Any, start: int, stop: int) -> np.ndarray:
    with reporting_damage(path, _place(branch, start)):
        return branch.array(entry_start=start, entry_stop=stop, library="np").reshape(stop - start)


def _place(branch: Any, entry: int) -> str:
    """Where an entry is, as a message names it."""
    basket = max(0, int(np.searchsorted(branch.entry_offsets, entry, side="right")) - 1)
    basket_offsets = branch.member("fBasketSeek")
    place = f"branch {branch.name} from entry {entry}"
    if basket < len(basket_offsets):
        place += f", at or after byte offset {basket_offsets[basket]}"
    return place


def _interpretation(branch: Any) -> Any:
    """How uproot is to read a branch of waveforms.

    By itself it makes an object of each TArray. As a header and a row of numbers, one is read a hundred
    times faster. The size of the header is taken from the first entry.
    """
    import uproot

    if branch.typename not in _TARRAY_TYPES:
        return branch.interpretation
    entry_offsets_bytes = branch.basket(0).byte_offsets
    if len(entry_offsets_bytes) < 2:
        return branch.interpretation
    stored = np.dtype(_TARRAY_TYPES[branch.typename])
    first_entry = branch.array(entry_stop=1, library="np")[0]
    header_bytes = int(entry_offsets_bytes[1]) - len(first_entry) * stored.itemsize
    return uproot.AsJagged(uproot.AsDtype(stored), header_bytes=header_bytes)


def read_rows(path: Path, branch: Any, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and samples of a branch of waveforms."""
    import awkward as ak

    with reporting_damage(path, _place(branch, start)):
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


def pieces(request: Request, entry_counts: list[int]) -> list[Piece]:
    """The entries that fall to this part, of files that have these numbers of them."""
    return request.pieces(entry_counts, _BOUNDARY_ENTRIES)


def chunk_ranges(request: Request, piece: Piece, branches: list[Any]) -> Iterator[tuple[int, int]]:
    """The first and the end entry of each chunk of the piece.

    Chunks end where the baskets of the largest branch do, so that each of those is unpacked once.
    """
    if piece.start == piece.stop:
        return
    path = request.paths[piece.source]
    entries = count_entries(path, branches)
    total_bytes = max(0, sum(branch.uncompressed_bytes for branch in branches))
    entry_bytes = total_bytes / entries + _OVERHEAD_BYTES_PER_ENTRY

    largest_branch = max(branches, key=lambda branch: branch.uncompressed_bytes)
    basket_starts = np.array(largest_branch.entry_offsets)
    is_inside = (basket_starts > piece.start) & (basket_starts < piece.stop)
    possible_starts = np.unique([piece.start, *basket_starts[is_inside]])
    chunk_numbers = (possible_starts - piece.start) * entry_bytes // request.chunk_bytes
    _, first_of_each_chunk = np.unique(chunk_numbers, return_index=True)
    chunk_starts = possible_starts[first_of_each_chunk].tolist()

    for start, stop in pairwise([*chunk_starts, piece.stop]):
        request.enter(path)
        yield start, stop
        request.progress(path.stat().st_size * (stop - start) // entries)
