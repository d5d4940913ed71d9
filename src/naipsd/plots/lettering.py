"""The letters that figures usually hold, read once from the font, for writing them in a PNG or a PDF."""

import io
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from fontTools import subset
from matplotlib.backends.backend_pdf import Name, PdfFile, Reference
from matplotlib.font_manager import FontProperties, findfont
from matplotlib.ft2font import FT2Font, LoadFlags
from matplotlib.path import Path

FAMILY = "STIXGeneral"  # it comes with matplotlib
USUAL = frozenset([*map(chr, range(32, 127)), *"°±×²µχσθ–−"])
EM = 1000  # the font's size in its own units, which are also those of a PDF
_EMBEDDED_AS = Name("NAIPSD+STIXGeneral-Regular")


class _Glyph(NamedTuple):
    number: int
    advance: int
    vertices: np.ndarray
    codes: np.ndarray


def _read_font() -> tuple[bytes, dict[str, _Glyph], dict[tuple[str, str], int], np.ndarray]:
    """A font of the usual letters alone, those letters, the kerning of pairs, and `LINE_HEIGHTS`."""
    options = subset.Options(layout_features=["kern"], drop_tables=["FFTM", "GDEF", "GSUB"])
    cutter, file = subset.Subsetter(options), io.BytesIO()
    cutter.populate(text="".join(USUAL))
    path = findfont(FontProperties(family=FAMILY, style="normal", weight="normal"))
    with subset.load_font(path, options) as font:
        cutter.subset(font)
        letters = {name: chr(code) for code, name in font.getBestCmap().items()}
        (pairs,) = font["GPOS"].table.LookupList.Lookup[0].SubTable
        kerning = {
            (letters[first], letters[pair.SecondGlyph]): pair.Value1.XAdvance
            for first, own in zip(pairs.Coverage.glyphs, pairs.PairSet, strict=True)
            for pair in own.PairValueRecord
        }
        heights = [font["OS/2"].sTypoAscender, -font["OS/2"].sTypoDescender, font["OS/2"].sTypoLineGap]
        font.save(file)
    face, glyphs = FT2Font(io.BytesIO(file.getvalue())), {}
    face.set_size(EM, 72)
    for letter in sorted(USUAL):
        advance = round(face.load_char(ord(letter), LoadFlags.NO_HINTING).linearHoriAdvance / 65536)
        glyphs[letter] = _Glyph(face.get_char_index(ord(letter)), advance, *face.get_path())
    return file.getvalue(), glyphs, kerning, np.array(heights)


# On import, so that jobs which share their imports share this too. The heights are ascent, descent and gap.
_FILE, _GLYPHS, _KERNING, LINE_HEIGHTS = _read_font()


class Line(NamedTuple):
    """A line of text, in the font's units."""

    outline: Path
    extent: np.ndarray  # width, height and descent
    in_pdf: bytes  # the operand of TJ


@lru_cache(4096)
def line_of(text: str) -> Line:
    """`text` has at least one letter, and only usual ones."""
    glyphs = [_GLYPHS[letter] for letter in text]
    kerns = [*(_KERNING.get(pair, 0) for pair in pairwise(text)), 0]
    starts = np.cumsum([0, *(glyph.advance + kern for glyph, kern in zip(glyphs, kerns, strict=True))])
    vertices = np.concatenate(
        [np.add(glyph.vertices, (x, 0)) for glyph, x in zip(glyphs, starts, strict=False)]
    )
    codes = np.concatenate([glyph.codes for glyph in glyphs])
    bottom, top = vertices[:, 1].min(initial=0), vertices[:, 1].max(initial=0)
    shown = (f"<{glyph.number:04x}>{-kern or ''}" for glyph, kern in zip(glyphs, kerns, strict=True))
    in_pdf = f"[{''.join(shown).replace('><', '')}]".encode()
    return Line(Path(vertices, codes), np.array([starts[-1], top - bottom, -bottom]), in_pdf)


def inches(text: str, size_pt: float) -> float:
    """Its width, taking an unusual letter to be a wide one."""
    return sum(_GLYPHS.get(letter, _GLYPHS["M"]).advance for letter in text) / EM * size_pt / 72


def embed_font(file: PdfFile) -> Reference:
    """As TrueType, since journals refuse Type 3, and with the table by which a reader finds words."""
    program, meanings, descriptor, inner, font = (file.reserveObject() for _ in range(5))
    file.outputStream(program, _FILE, extra={"Length1": len(_FILE)})
    table = [
        "/CIDInit /ProcSet findresource begin 12 dict begin begincmap",
        "/CIDSystemInfo << /Registry (Adobe) /Ordering (UCS) /Supplement 0 >> def",
        "/CMapName /Adobe-Identity-UCS def /CMapType 2 def",
        "1 begincodespacerange <0000> <ffff> endcodespacerange",
        *(
            f"1 beginbfchar <{own.number:04x}> <{ord(letter):04x}> endbfchar"
            for letter, own in _GLYPHS.items()
        ),
        "endcmap CMapName currentdict /CMap defineresource pop end end",
    ]
    file.outputStream(meanings, "\n".join(table).encode())
    _, height, descent = line_of("".join(_GLYPHS)).extent.round().tolist()
    metrics = {"Ascent": height - descent, "Descent": -descent, "CapHeight": line_of("H").extent[1].item()}
    metrics |= {"FontBBox": [-100, -descent, EM, height - descent], "ItalicAngle": 0, "StemV": 0, "Flags": 34}
    file.writeObject(
        descriptor,
        {"Type": Name("FontDescriptor"), "FontName": _EMBEDDED_AS, "FontFile2": program, **metrics},
    )
    common = {"Type": Name("Font"), "BaseFont": _EMBEDDED_AS}
    glyphs = {"Subtype": Name("CIDFontType2"), "FontDescriptor": descriptor, "CIDToGIDMap": Name("Identity")}
    glyphs["CIDSystemInfo"] = {"Registry": "Adobe", "Ordering": "Identity", "Supplement": 0}
    glyphs["W"] = [each for own in _GLYPHS.values() for each in (own.number, [own.advance])]
    file.writeObject(inner, common | glyphs)
    whole = {"Subtype": Name("Type0"), "Encoding": Name("Identity-H"), "DescendantFonts": [inner]}
    file.writeObject(font, common | whole | {"ToUnicode": meanings})
    return font
