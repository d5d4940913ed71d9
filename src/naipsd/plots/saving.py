"""A figure as PNG and as PDF, without the costliest steps of `savefig`.

Those are setting the same letters anew, cutting the font down for each PDF, and trying five filters on each
row of a PNG. Text with an unusual letter goes matplotlib's way.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.backends.backend_pdf import PdfFile, Reference, RendererPdf
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from PIL import Image

from naipsd.plots.lettering import EM, LINE_HEIGHTS, USUAL, Line, embed_font, line_of
from naipsd.version import __version__

_MAKER = f"naipsd {__version__}"
_Renderer: Any = object


class _Lettering(_Renderer):
    """To stand before a renderer."""

    def write(self, gc: Any, x: float, y: float, line: Line, size: float, angle_deg: float) -> None:
        raise NotImplementedError

    def _get_font_height_metrics(self, prop: Any) -> list[float]:
        return (LINE_HEIGHTS * (self.points_to_pixels(prop.get_size()) / EM)).tolist()

    def get_text_width_height_descent(self, s: str, prop: Any, ismath: Any) -> Any:
        if s and USUAL.issuperset(s):
            return (line_of(s).extent * (self.points_to_pixels(prop.get_size()) / EM)).tolist()
        return super().get_text_width_height_descent(s, prop, ismath)

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, *args: Any, **more: Any
    ) -> None:
        if s and USUAL.issuperset(s):
            self.write(gc, x, y, line_of(s), self.points_to_pixels(prop.get_size()), angle)
        else:
            super().draw_text(gc, x, y, s, prop, angle, *args, **more)


class Pixels(_Lettering, RendererAgg):
    def write(self, gc: Any, x: float, y: float, line: Line, size: float, angle_deg: float) -> None:
        x, y = (round(x), y) if angle_deg else (x, round(y))  # which makes the foot of the line sharp
        place = Affine2D().scale(size / EM).rotate_deg(angle_deg).translate(x, self.height - y)
        gc.set_linewidth(0)
        gc.set_snap(False)
        self.draw_path(gc, line.outline, place, gc.get_rgb())


class _Vectors(_Lettering, RendererPdf):
    def write(self, gc: Any, x: float, y: float, line: Line, size: float, angle_deg: float) -> None:
        self.check_gc(gc, gc.get_rgb())
        cos, sin = math.cos(math.radians(angle_deg)), math.sin(math.radians(angle_deg))
        place = b"%.4f %.4f %.4f %.4f %.3f %.3f" % (cos, sin, -sin, cos, x, y)
        self.file.write(b"BT /Usual %g Tf %s Tm %s TJ ET\n" % (size, place, line.in_pdf))


class _Pdf(PdfFile):
    def writeObject(self, object: Reference, contents: Any) -> None:
        if object is self.fontObject:
            contents = contents | {"Usual": embed_font(self)}
        super().writeObject(object, contents)


@contextmanager
def _at_dpi(figure: Figure, dpi: float) -> Iterator[None]:
    before, figure.dpi = figure.dpi, dpi
    try:
        yield
    finally:
        figure.dpi = before


def save_png(figure: Figure, path: Path, dpi: int) -> None:
    with _at_dpi(figure, dpi):
        width, height = map(round, figure.bbox.size)
        renderer = Pixels(width, height, dpi)
        figure.draw(renderer)
    image = Image.frombuffer("RGBA", (width, height), renderer.buffer_rgba(), "raw", "RGBA", 0, 1)
    # Each row starts with a zero, for no filter: drawings on white are no smaller with one.
    rows = b"\0" + image.tobytes("raw", "RGB", 3 * width + 1)[:-1]
    per_metre = round(dpi / 0.0254)
    chunks = [
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs" + struct.pack(">IIB", per_metre, per_metre, 1),
        b"tEXtSoftware\0" + _MAKER.encode(),
        b"IDAT" + zlib.compress(rows, 3),
        b"IEND",
    ]
    framed = (struct.pack(">I", len(own) - 4) + own + struct.pack(">I", zlib.crc32(own)) for own in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def save_pdf(figure: Figure, path: Path) -> None:
    """Without a date, so that the same figure is the same file."""
    width, height = figure.get_size_inches()
    with _at_dpi(figure, 72), closing(_Pdf(path, {"Creator": _MAKER, "CreationDate": None})) as file:
        file.newPage(width, height)
        renderer = _Vectors(file, 72, height, width)
        figure.draw(renderer)
        renderer.finalize()
        file.finalize()
