"""The HTML pages: one template, with its style, script and figures inside it."""

import base64
import io
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
from PIL import Image

from naipsd.core.bundled import resource_path
from naipsd.plots import numbers
from naipsd.plots.listing import Entry, read_listing
from naipsd.settings.methods import METHODS
from naipsd.version import __version__

_WIDEST_PIXELS = 2000
_CSS_PIXELS_PER_INCH = 105
_FIGURE_BYTES = 20_000_000  # on one page; further figures are only named


@dataclass(frozen=True)
class Picture:
    """Without `source` it is not on the page, and `reason` says why."""

    subject: str
    reason: str = ""
    file: str = ""  # below results/, without its ending
    source: str = ""
    width: int = 0
    height: int = 0


def _embedded(path: Path) -> tuple[bytes, int, int]:
    """The PNG, shrunk if it was drawn for print, and its size on the page."""
    with Image.open(path) as image:
        width, height = (round(pixels * _CSS_PIXELS_PER_INCH / image.info["dpi"][0]) for pixels in image.size)
        if image.width <= _WIDEST_PIXELS:
            return path.read_bytes(), width, height
        image.thumbnail((_WIDEST_PIXELS, image.height))
        shrunk = io.BytesIO()
        image.save(shrunk, "png")
    return shrunk.getvalue(), width, height


def pictures(folders: Iterable[Path]) -> dict[str, list[Picture]]:
    """By kind. Should they not all fit, it is the last of the most numerous kinds that go."""
    by_kind: dict[str, list[tuple[Path, Entry]]] = {}
    for folder in folders:
        for entry in read_listing(folder):
            by_kind.setdefault(entry.kind, []).append((folder, entry))
    found: dict[str, list[Picture]] = {kind: [] for kind in by_kind}
    room = _FIGURE_BYTES
    for kind in sorted(by_kind, key=lambda kind: len(by_kind[kind])):
        for folder, entry in by_kind[kind]:
            file = f"figures/{folder.name}/{entry.file.removesuffix('.png')}"
            if not entry.file:
                picture = Picture(entry.subject, entry.reason)
            elif room <= 0:
                picture = Picture(entry.subject, f"Left off this page to keep it small; see {file}.png.")
            else:
                png, width, height = _embedded(folder / entry.file)
                room -= len(png)
                source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
                picture = Picture(entry.subject, "", file, source, width, height)
            found[kind].append(picture)
    return found


def render(content: Mapping[str, Any], template: str = "page.html") -> str:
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
        "count": lambda value: numbers.number(value, ",.0f"),
        "method": lambda name: METHODS[name].title if name in METHODS else name,
        "setting": lambda value: json.dumps(value, ensure_ascii=False),
    }
    environment.globals |= {"version": __version__, **content}
    return environment.get_template(template).render()
