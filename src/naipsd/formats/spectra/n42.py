"""ANSI N42.42 spectra, of 2006 and of 2012."""

import re
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

import numpy as np

from naipsd.core.errors import InputError
from naipsd.formats.spectra.recorded import FEWEST_BINS, MOST_BINS, Recorded, numbers, of_channels

_ROOTS = ("radinstrumentdata", "n42instrumentdata")
_MOST_ELEMENTS, _DEEPEST, _MOST_SUMMED_CHANNELS = 200_000, 40, 1 << 24
_NOT_FOREGROUND = ("background", "calibration", "intrinsicactivity", "stabilization")
_PART = r"(?:(\d{1,12}(?:[.,]\d{0,20})?)%s)?"
_DURATION = re.compile(
    f"P(?:0+Y)?(?:0+M)?{_PART % 'D'}(?:T{_PART % 'H'}{_PART % 'M'}{_PART % 'S'})?", re.IGNORECASE
)
_LINE = "@line"  # no attribute of a file can have this name


@dataclass(frozen=True)
class _Entry:
    spectrum: Element
    detector: str
    kind: str

    @property
    def names(self) -> tuple[str, ...]:
        return self.detector, self.kind, self.spectrum.get("id", "")


def is_xml(text: str) -> bool:
    return bool(re.match(r"\s*<[?!\w]", text))


def _parse(text: str, path: Path) -> Element:
    """With names in lower case and without namespaces. No entity is ever expanded, and nothing is fetched."""
    builder, parser = TreeBuilder(), expat.ParserCreate()
    # The declaration names an encoding that no longer holds, and may come after blank lines.
    body = re.sub(r"\A\s*<\?xml\s[^>]*>", "", text, flags=re.IGNORECASE)
    skipped = text[: len(text) - len(body)].count("\n")
    elements = depth = 0

    def plain(name: str) -> str:
        return name.rpartition(":")[2].lower()

    def refuse(cause: str) -> None:
        raise InputError(f"{path}, line {skipped + parser.CurrentLineNumber}: {cause}")

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal elements, depth
        elements, depth = elements + 1, depth + 1
        if elements > _MOST_ELEMENTS or depth > _DEEPEST:
            refuse(f"is over the limit of {_MOST_ELEMENTS} XML elements, or of {_DEEPEST} inside each other")
        line = str(skipped + parser.CurrentLineNumber)
        builder.start(plain(name), {plain(key): value for key, value in attributes.items()} | {_LINE: line})

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(plain(name))

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.buffer_text = builder.data, True
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "has a DOCTYPE, which N42 does not use; XML entities are not read"
    )
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {skipped + error.lineno}, column {error.offset + 1}: the XML is cut short or "
            f"damaged ({expat.ErrorString(error.code)})"
        ) from None
    return builder.close()


def _entries(element: Element, detector: str = "", kind: str = "") -> list[_Entry]:
    """Each spectrum, with the detector and class that it or its measurement states."""
    detector = element.get("raddetectorinformationreference") or element.get("detector") or detector
    kind = (
        (element.findtext("measurementclasscode") or element.findtext("sourcetype") or kind).strip().lower()
    )
    if element.tag == "backgroundmeasurement":
        kind = "background"
    if element.tag == "spectrum":
        data = element.find("channeldata")
        # A neutron counter's total is written as a spectrum of one channel.
        return (
            [_Entry(element, detector, kind)]
            if data is not None and len((data.text or "").split(None, 2)) > 1
            else []
        )
    if element.tag == "deriveddata":  # sums of spectra that are there already
        return []
    return [entry for child in element for entry in _entries(child, detector, kind)]


def _counts(spectrum: Element, path: Path) -> np.ndarray:
    data, *others = spectrum.findall("channeldata")
    where = f"{path}, line {data.get(_LINE)}"
    if (
        others
        or data.get("listmode", "").lower() in ("true", "1")
        or data.get("start", "1") not in ("0", "1")
    ):
        raise InputError(f"{where}: the spectrum is in several pieces or a list of events, which is not read")
    lines = enumerate((data.text or "").split("\n"), int(data.attrib[_LINE]))
    values = numbers([(number, cell) for number, line in lines for cell in line.split()], path)
    compression = data.get("compressioncode") or data.get("compression") or "None"
    if compression.lower() == "none":
        return values
    if compression.lower() not in ("countedzeroes", "countedzeros"):
        raise InputError(f"{where}: the compression '{compression[:40]}' is neither None nor CountedZeroes")
    zeros = np.flatnonzero(values == 0)
    runs = np.append(values, 0)[zeros + 1]
    if (runs < 1).any() or (runs % 1).any() or np.minimum(runs, MOST_BINS).sum() >= MOST_BINS:
        raise InputError(
            f"{where}: the counts are damaged: with CountedZeroes each 0 is followed by a whole number of "
            f"zeros, and they make fewer than {MOST_BINS} channels"
        )
    repeats = np.ones(len(values), int)
    repeats[zeros], repeats[zeros + 1] = runs, 0
    return np.repeat(values, repeats)


def _live_time_s(spectrum: Element) -> float:
    """Zero if it is not stated."""
    found = _DURATION.fullmatch(
        (spectrum.findtext("livetimeduration") or spectrum.findtext("livetime") or "").strip()
    )
    parts = [float((part or "0").replace(",", ".")) for part in found.groups()] if found else [0] * 4
    return float(np.dot(parts, [86400, 3600, 60, 1]))


def _chosen(entries: list[_Entry], path: Path, name: str | None, background: bool) -> list[_Entry]:
    choices = ", ".join(list(dict.fromkeys(one for entry in entries for one in entry.names if one))[:20])
    if name:
        entries = [entry for entry in entries if name.lower() in map(str.lower, entry.names)]
        if not entries:
            raise InputError(f"{path}: has no detector or spectrum '{name}'; it has {choices or 'no names'}")
    wanted = [
        one
        for one in entries
        if (one.kind == "background" if background else one.kind not in _NOT_FOREGROUND)
    ]
    entries = wanted or entries
    if len({(entry.detector, entry.kind in _NOT_FOREGROUND and entry.kind) for entry in entries}) > 1:
        raise InputError(
            f"{path}: has spectra of several detectors or kinds; write {path}:NAME with one of {choices}"
        )
    return entries


def read_n42(text: str, path: Path, name: str | None, background: bool) -> Recorded:
    """One detector's foreground, or its background, summed over time slices."""
    root = _parse(text, path)
    if root.tag not in _ROOTS:
        raise InputError(f"{path}: is XML but not N42: its root is <{root.tag[:40]}>")
    entries = _entries(root)
    if not entries:
        raise InputError(f"{path}: has no Spectrum with ChannelData of {FEWEST_BINS} channels or more")
    spectra = [entry.spectrum for entry in _chosen(entries, path, name, background)]
    total = _counts(spectra[0], path)
    if len(total) * len(spectra) > _MOST_SUMMED_CHANNELS:
        raise InputError(
            f"{path}: its {len(spectra)} spectra are over the limit of {_MOST_SUMMED_CHANNELS} channels"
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
    return of_channels(total, sum(times_s) if all(times_s) else None)
