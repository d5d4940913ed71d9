import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.limits import MAX_TEXT_BYTES
from naipsd.core.textfiles import parse_number, read_text, split_rows

TEXT = "run\tkind\nµ1\tbeam\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, mark, line_end):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", line_end)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


def test_a_code_page_warns_only_where_it_matters(tmp_path, recwarn):
    (tmp_path / "f").write_bytes("a:\u00a01  # 40°\n".encode("cp1252"))
    assert read_text(tmp_path / "f") == "a: 1  # 40°\n"
    assert not recwarn
    (tmp_path / "f").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(DataWarning, match="Windows-1252.*line 2"):
        assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (bytes(range(256)), "binary"),
        (codecs.BOM_UTF16_LE + b"a\0b", "damaged"),
        (None, "no such file"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    if content:
        (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "f")


def test_size_limit(tmp_path):
    (tmp_path / "f").write_bytes(b"a" * (MAX_TEXT_BYTES + 1))
    with pytest.raises(InputError, match="limit"):
        read_text(tmp_path / "f")


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a\t\tb \n\n# it's \"open\nc\td", [(1, ["a", "", "b"]), (4, ["c", "d"])]),
        ('a, "b,c"\n,\n"# note",\n', [(1, ["a", "b,c"])]),
        ("sep=|\na|b,c", [(2, ["a", "b,c"])]),
        ("Cs, 200 s\n0,5;1\n1,5;2", [(1, ["Cs, 200 s"]), (2, ["0,5", "1"]), (3, ["1,5", "2"])]),
        ("run,files\na,x;y", [(1, ["run", "files"]), (2, ["a", "x;y"])]),
        ('a;"two\nlines"\nb;c', [(1, ["a", "two\nlines"]), (3, ["b", "c"])]),
        ("", []),
    ],
)
def test_rows(text, rows):
    assert split_rows(text) == rows


def test_an_open_quote_does_not_swallow_rows():
    with pytest.raises(InputError, match=r"runs.csv, line 2: a quotation mark"):
        split_rows('a,b\nc,"d\ne,f\n', origin="runs.csv")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1,5", 1.5),
        ("0,125", 0.125),
        ("1.234", 1.234),
        ("1.234,5", 1234.5),
        ("1,234,567", 1234567),
        ("1 234", 1234),
        (" −2,5E-1", -0.25),
    ],
)
def test_numbers(text, value):
    assert parse_number(text) == value


@pytest.mark.parametrize("text", ["1,234", "nan", "1e999", "1_0", "1,2,3", "", "1.2.3", "12 34"])
def test_ambiguous_and_false_numbers_are_refused(text):
    with pytest.raises(ValueError, match=r"not a number|decimal or a thousand"):
        parse_number(text)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_survives_a_decimal_comma(value):
    assert parse_number(repr(value).replace(".", ","), decimal=",") == value


def test_a_spreadsheets_error_is_not_dropped_as_a_comment():
    assert split_rows("# a note\n#REF!,4\n#N/A,5\n#NAME,6\n") == [(2, ["#REF!", "4"]), (3, ["#N/A", "5"])]
