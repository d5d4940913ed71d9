"""The HTML pages. Each is one file, with its style, script and figures inside it."""

import base64
import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from PIL import Image

from naipsd.core.bundled import resource_path
from naipsd.plots import numbers
from naipsd.plots.listing import Entry, read_listing
from naipsd.settings.methods import METHODS
from naipsd.version import __version__

# These three are choices. The first two keep a page small enough to mail.
_MAX_WIDTH_PIXELS = 2000
_MAX_FIGURE_BYTES = 20_000_000  # on one page; further figures are only named
_CSS_PIXELS_PER_INCH = 105  # makes the text of a figure about as large as that of the page


@dataclass(frozen=True)
class Picture:
    """A figure for a template. Without a `source` it is not on the page, and `reason` says why."""

    subject: str
    reason: str = ""
    file: str = ""  # below results/, without its ending
    source: str = ""  # the PNG as a data URL
    width: int = 0  # in CSS pixels
    height: int = 0


class _ListedFigure(NamedTuple):
    folder: Path
    entry: Entry


class _Png(NamedTuple):
    content: bytes
    width: int  # in CSS pixels
    height: int


def _read_png(path: Path) -> _Png:
    """A figure for the page. One that was drawn for print is scaled down."""
    with Image.open(path) as image:
        dpi, _ = image.info["dpi"]
        width = round(image.width * _CSS_PIXELS_PER_INCH / dpi)
        height = round(image.height * _CSS_PIXELS_PER_INCH / dpi)
        if image.width <= _MAX_WIDTH_PIXELS:
            return _Png(path.read_bytes(), width, height)
        smaller = image.convert("RGB")  # figures are opaque, and scale faster without an alpha channel
    smaller.thumbnail((_MAX_WIDTH_PIXELS, smaller.height))
    stream = io.BytesIO()
    smaller.save(stream, "png")
    return _Png(stream.getvalue(), width, height)


def _figures_by_kind(folders: Iterable[Path]) -> dict[str, list[_ListedFigure]]:
    by_kind: dict[str, list[_ListedFigure]] = {}
    for folder in folders:
        for entry in read_listing(folder):
            by_kind.setdefault(entry.kind, []).append(_ListedFigure(folder, entry))
    return by_kind


def pictures(folders: Iterable[Path]) -> dict[str, list[Picture]]:
    """The figures in these folders, by kind.

    Kinds with few figures are taken first. If the page fills up, it thus lacks only some figures of the
    most numerous kinds, such as the cuts of the last taggers.
    """
    listed = _figures_by_kind(folders)
    by_kind: dict[str, list[Picture]] = {kind: [] for kind in listed}
    bytes_left = _MAX_FIGURE_BYTES
    for kind in sorted(listed, key=lambda kind: len(listed[kind])):
        for folder, entry in listed[kind]:
            file = f"figures/{folder.name}/{entry.file.removesuffix('.png')}"
            if not entry.file:
                picture = Picture(entry.subject, reason=entry.reason)
            elif bytes_left <= 0:
                picture = Picture(
                    entry.subject, reason=f"Left off this page to keep it small; see {file}.png."
                )
            else:
                png = _read_png(folder / entry.file)
                bytes_left -= len(png.content)
                source = f"data:image/png;base64,{base64.b64encode(png.content).decode()}"
                picture = Picture(entry.subject, file=file, source=source, width=png.width, height=png.height)
            by_kind[kind].append(picture)
    return by_kind


def _count_text(value: float | None) -> str:
    return numbers.number(value, ",.0f")


def _method_title(name: str) -> str:
    """A method's title. Any other name is left as it is."""
    return METHODS[name].title if name in METHODS else name


def _setting_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


def render(content: Mapping[str, Any], template: str = "page.html") -> str:
    """Fill a Jinja template of resources/report. `content` holds its variables."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(resource_path("report")),
        autoescape=True,
        optimized=False,  # a template is used once, and compiling it is most of the time
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": numbers.number,
        "with_error": numbers.with_error,
        "auc_text": numbers.auc_text,
        "percent": numbers.percent,
        "count": _count_text,
        "method": _method_title,
        "setting": _setting_text,
    }
    # As globals, the variables also reach the macros that a template imports.
    environment.globals |= {"version": __version__, **content}
    return environment.get_template(template).render()
