"""ANSI N42.42 spectra, of 2006 and of 2012."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.spectra.recorded import MAX_BINS, MIN_BINS, Cell, Recorded, from_channels, parse_cells

_ROOT_TAGS = ("radinstrumentdata", "n42instrumentdata")  # of 2012 and of 2006
_NOT_FOREGROUND = ("background", "calibration", "intrinsicactivity", "stabilization")
_LINE = "@line"  # holds an element's line number; no attribute of a file can have this name

# Limits that keep a damaged file from filling the memory.
_MAX_ELEMENTS = 200_000
_MAX_DEPTH = 40
_MAX_SUMMED_CHANNELS = 1 << 24
_MAX_NAMES_LISTED = 20

# An ISO 8601 duration, such as PT1H30.5S.
_AMOUNT = r"\d{1,12}(?:[.,]\d{0,20})?"
_DURATION = re.compile(
    rf"P(?:0+Y)?(?:0+M)?(?:(?P<days>{_AMOUNT})D)?"
    rf"(?:T(?:(?P<hours>{_AMOUNT})H)?(?:(?P<minutes>{_AMOUNT})M)?(?:(?P<seconds>{_AMOUNT})S)?)?",
    re.IGNORECASE,
)
_UNITS_S = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class _Entry:
    """A spectrum, with its detector and its class of measurement. Either may be empty."""

    spectrum: Element
    detector: str
    kind: str

    @property
    def names(self) -> list[str]:
        """The words by which the user may choose it."""
        return [name for name in (self.detector, self.kind, self.spectrum.get("id")) if name]

    @property
    def is_foreground(self) -> bool:
        return self.kind not in _NOT_FOREGROUND


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<[?!\w]", text))


def _plain_name(name: str) -> str:
    """In lower case and without its namespace."""
    return name.rpartition(":")[2].lower()


class _Parser:
    """Builds the tree of elements, with plain names and line numbers. It expands no entity."""

    def __init__(self, path: Path, lines_skipped: int) -> None:
        self._path = path
        self._lines_skipped = lines_skipped
        self._elements = 0
        self._depth = 0
        self._builder = TreeBuilder()
        self._expat = expat.ParserCreate()
        self._expat.buffer_text = True
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._builder.data
        self._expat.StartDoctypeDeclHandler = self._refuse_doctype

    def parse(self, text: str) -> Element:
        try:
            self._expat.Parse(text, True)
        except expat.ExpatError as error:
            raise InputError(
                f"{self._path}, line {self._lines_skipped + error.lineno}, column {error.offset + 1}: "
                f"the XML is cut short or damaged ({expat.ErrorString(error.code)})"
            ) from None
        return self._builder.close()

    @property
    def _line(self) -> int:
        return self._lines_skipped + self._expat.CurrentLineNumber

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._elements += 1
        self._depth += 1
        if self._elements > _MAX_ELEMENTS or self._depth > _MAX_DEPTH:
            raise InputError(
                f"{self._path}, line {self._line}: is over the limit of {_MAX_ELEMENTS} XML elements, or of "
                f"{_MAX_DEPTH} inside each other"
            )
        attributes = {_plain_name(key): value for key, value in attributes.items()}
        attributes[_LINE] = str(self._line)
        self._builder.start(_plain_name(name), attributes)

    def _end(self, name: str) -> None:
        self._depth -= 1
        self._builder.end(_plain_name(name))

    def _refuse_doctype(self, *_: object) -> None:
        raise InputError(
            f"{self._path}, line {self._line}: has a DOCTYPE, which N42 does not use; XML entities are "
            "not read"
        )


def _parse(text: str, path: Path) -> Element:
    # The declaration names an encoding that no longer holds, and may come after blank lines.
    body = re.sub(r"\A\s*<\?xml\s[^>]*>", "", text, flags=re.IGNORECASE)
    declaration = text[: len(text) - len(body)]
    return _Parser(path, lines_skipped=declaration.count("\n")).parse(body)


def _has_several_channels(spectrum: Element) -> bool:
    """A neutron counter's total is written as a spectrum of one channel."""
    return len(spectrum.findtext("channeldata", "").split(maxsplit=1)) > 1


def _entries(element: Element, detector: str = "", kind: str = "") -> list[_Entry]:
    """Each spectrum, with the detector and class that it or its measurement states."""
    detector = element.get("raddetectorinformationreference") or element.get("detector") or detector
    kind = element.findtext("measurementclasscode") or element.findtext("sourcetype") or kind
    kind = kind.strip().lower()
    if element.tag == "backgroundmeasurement":
        kind = "background"
    if element.tag == "spectrum":
        return [_Entry(element, detector, kind)] if _has_several_channels(element) else []
    if element.tag == "deriveddata":  # sums of spectra that are there already
        return []
    entries = []
    for child in element:
        entries += _entries(child, detector, kind)
    return entries


def _expand_counted_zeroes(values: np.ndarray, place: str) -> np.ndarray:
    """Undo the run-length code in which `0 n` stands for n channels without counts."""
    zeros = np.flatnonzero(values == 0)
    run_lengths = np.append(values, 0)[zeros + 1]  # a final zero gets a length of 0, and is refused
    are_whole_numbers = (run_lengths >= 1).all() and not (run_lengths % 1).any()
    if not are_whole_numbers or np.minimum(run_lengths, MAX_BINS).sum() >= MAX_BINS:
        raise InputError(
            f"{place}: the counts are damaged: with CountedZeroes each 0 is followed by a whole number of "
            f"zeros, and they make fewer than {MAX_BINS} channels"
        )
    repeats = np.ones(len(values), int)
    repeats[zeros] = run_lengths
    repeats[zeros + 1] = 0
    return np.repeat(values, repeats)


def _counts(spectrum: Element, path: Path) -> np.ndarray:
    data, *further_data = spectrum.findall("channeldata")
    first_line = int(data.attrib[_LINE])
    place = f"{path}, line {first_line}"
    is_list_mode = data.get("listmode", "").lower() in ("true", "1")
    starts_at_first_channel = data.get("start", "1") in ("0", "1")
    if further_data or is_list_mode or not starts_at_first_channel:
        raise InputError(f"{place}: the spectrum is in several pieces or a list of events, which is not read")

    cells: list[Cell] = []
    for number, line in enumerate((data.text or "").split("\n"), start=first_line):
        cells += [(number, cell) for cell in line.split()]
    values = parse_cells(cells, path)

    compression = data.get("compressioncode") or data.get("compression") or "None"
    if compression.lower() == "none":
        return values
    if compression.lower() in ("countedzeroes", "countedzeros"):
        return _expand_counted_zeroes(values, place)
    raise InputError(f"{place}: the compression '{compression[:40]}' is neither None nor CountedZeroes")


def _live_time_s(spectrum: Element) -> float:
    """The live time, or zero if it is not stated."""
    text = spectrum.findtext("livetimeduration") or spectrum.findtext("livetime") or ""
    match = _DURATION.fullmatch(text.strip())
    if match is None:
        return 0.0
    total_s = 0.0
    for unit, amount in match.groupdict(default="0").items():
        total_s += float(amount.replace(",", ".")) * _UNITS_S[unit]
    return total_s


def _list_names(entries: list[_Entry]) -> str:
    names = []
    for entry in entries:
        names += entry.names
    distinct_names = list(dict.fromkeys(names))
    return ", ".join(distinct_names[:_MAX_NAMES_LISTED])


def _choose_entries(entries: list[_Entry], path: Path, name: str | None, background: bool) -> list[_Entry]:
    """The spectra to sum, which must be of one detector and one kind."""
    choices = _list_names(entries)
    if name:
        entries = [entry for entry in entries if name.lower() in map(str.lower, entry.names)]
        if not entries:
            raise InputError(f"{path}: has no detector or spectrum '{name}'; it has {choices or 'no names'}")
    if background:
        preferred = [entry for entry in entries if entry.kind == "background"]
    else:
        preferred = [entry for entry in entries if entry.is_foreground]
    entries = preferred or entries

    detectors = {entry.detector for entry in entries}
    kinds = {"foreground" if entry.is_foreground else entry.kind for entry in entries}
    if len(detectors) > 1 or len(kinds) > 1:
        raise InputError(
            f"{path}: has spectra of several detectors or kinds; write {path}:NAME with one of {choices}"
        )
    return entries


def read_n42(text: str, path: Path, name: str | None, background: bool) -> Recorded:
    """One detector's foreground, or its background, summed over time slices."""
    root = _parse(text, path)
    if root.tag not in _ROOT_TAGS:
        raise InputError(f"{path}: is XML but not N42: its root is <{root.tag[:40]}>")
    entries = _entries(root)
    if not entries:
        raise InputError(f"{path}: has no Spectrum with ChannelData of {MIN_BINS} channels or more")
    spectra = [entry.spectrum for entry in _choose_entries(entries, path, name, background)]
    total = _counts(spectra[0], path)
    if len(total) * len(spectra) > _MAX_SUMMED_CHANNELS:
        raise InputError(
            f"{path}: its {len(spectra)} spectra are over the limit of {_MAX_SUMMED_CHANNELS} channels"
        )
    for spectrum in spectra[1:]:
        counts = _counts(spectrum, path)
        if len(counts) != len(total):
            raise InputError(
                f"{path}, line {spectrum.get(_LINE)}: has {len(counts)} channels where an earlier spectrum "
                f"of its detector has {len(total)}; write {path}:ID to choose one"
            )
        total = total + counts
    times_s = [_live_time_s(spectrum) for spectrum in spectra]
    return from_channels(total, sum(times_s) if all(times_s) else None)
