"""Spectra as files, told apart by their content."""

import re
import warnings
from pathlib import Path

import numpy as np

from naipsd.calibration.energy_scale.spectrum import Spectrum
from naipsd.core.errors import DataWarning, InputError
from naipsd.core.textfiles import read_text
from naipsd.formats.spectra.analysers import CHN_MARK, is_mca, is_spe, read_chn, read_mca, read_spe
from naipsd.formats.spectra.columns import read_columns
from naipsd.formats.spectra.lists import raw_format, read_list
from naipsd.formats.spectra.n42 import is_xml, read_n42
from naipsd.formats.spectra.recorded import MAX_BINS, MIN_BINS, NOT_A_SPECTRUM, Recorded
from naipsd.settings.calibration import BACKGROUND

_MAX_COUNTS = 1e15  # a float64 holds every integer up to 9e15
_MAX_POSITION = 1e30  # far beyond any analyser; it keeps the squares in the fits finite
_MAX_NAMES_LISTED = 20
_ROOT_MARK = b"root\x00"


def split_spec(spec: str) -> tuple[Path, str | None]:
    """The file and the name of a part of it, in `file:name`. A file may have a colon in its name, too."""
    path, _, name = spec.rpartition(":")
    if not path or Path(spec).exists():
        return Path(spec), None
    if Path(path).is_file() or path.lower().endswith(".root"):
        return Path(path), name or None
    return Path(spec), None


def _first_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(len(_ROOT_MARK))
    except OSError:
        return b""  # reading it as text names the cause


def _read_root(path: Path, name: str | None) -> Recorded:
    from naipsd.storage.rootfiles import open_root

    with open_root(path) as file:
        try:
            classes = file.classnames(cycle=False)
            names = [key for key, kind in classes.items() if kind.startswith("TH1")]
            chosen = name or (names[0] if len(names) == 1 else None)
            if chosen and re.sub(r";\d+$", "", chosen) in names:  # ROOT's name;2 picks a cycle
                counts, edges = file[chosen].to_numpy()
                return Recorded(np.array(edges, float), np.array(counts, float))
        except Exception as error:  # uproot fails on damage in many ways
            raise InputError(f"{path}: is a damaged ROOT file ({type(error).__name__})") from None
    if not names and "TTree" in classes.values():
        if raw_format(path) == "compass":
            return read_list(path, name, "compass")
        raise InputError(f"{path}: holds a tree of hits or events, {NOT_A_SPECTRUM}")
    if not names:
        raise InputError(f"{path}: holds no one-dimensional histogram")
    listed = ", ".join(names[:_MAX_NAMES_LISTED])
    problem = f"has no one-dimensional histogram '{name}'" if name else "has several histograms"
    raise InputError(f"{path}: {problem}; write {path}:NAME with one of {listed}")


def _refuse_name(path: Path, name: str | None) -> None:
    if name:
        raise InputError(f"{path}: holds a single spectrum, so it has no histogram '{name}'")


def _read_text(path: Path, name: str | None, background: bool) -> Recorded:
    text = read_text(path, only_numbers=True)
    if is_xml(text):
        return read_n42(text, path, name, background)
    _refuse_name(path, name)
    if text.count("\n") > 2 * MAX_BINS:
        raise InputError(f"{path}: has too many lines for a spectrum, which has at most {MAX_BINS} bins")
    if is_spe(text):
        return read_spe(text, path)
    if is_mca(text):
        return read_mca(text, path)
    return read_columns(text, path)


def _read(path: Path, name: str | None, background: bool) -> Recorded:
    first_bytes = _first_bytes(path)
    if first_bytes == _ROOT_MARK:
        return _read_root(path, name)
    try:
        if first_bytes.startswith(CHN_MARK):
            _refuse_name(path, name)
            return read_chn(path)
        return _read_text(path, name, background)
    except InputError as error:
        format_name = raw_format(path)
        if format_name is None:
            raise
        if format_name == "wavedump":  # a column of counts looks just like a trace written as text
            raise InputError(f"{error}. It may hold wavedump hits, {NOT_A_SPECTRUM}") from None
    return read_list(path, name, format_name)


def _checked_counts(counts: np.ndarray, spec: str) -> np.ndarray:
    if not MIN_BINS <= len(counts) <= MAX_BINS:
        raise InputError(f"{spec}: has {len(counts)} bins; a spectrum has {MIN_BINS} to {MAX_BINS}")
    if not (np.abs(counts) < _MAX_COUNTS).all():
        raise InputError(f"{spec}: has bins whose counts are not finite numbers under {_MAX_COUNTS:g}")
    if not (counts > 0).any():
        raise InputError(f"{spec}: has no counts")
    if (counts < 0).any() or not np.allclose(counts, np.round(counts), rtol=0, atol=1e-3):
        warnings.warn(
            f"{spec}: has fractional or negative counts, as after scaling or subtracting a background. "
            "Negative ones are taken as zero, and the peak fits treat the rest as plain counts",
            DataWarning,
            stacklevel=3,
        )
    return np.maximum(counts, 0)


def read_spectrum(spec: str, source: str) -> Spectrum:
    """`spec` is a path, or `file:name` where a file has several histograms, detectors or channels."""
    spec = str(spec)
    path, name = split_spec(spec)
    recorded = _read(path, name, background=source == BACKGROUND)
    counts = _checked_counts(recorded.counts, spec)
    if not (np.diff(recorded.edges) > 0).all() or not np.abs(recorded.edges).max() < _MAX_POSITION:
        raise InputError(f"{spec}: its channels are not rising numbers of a usable size")
    return Spectrum(source, recorded.edges, counts, spec, recorded.saturated_above, recorded.live_time_s)
