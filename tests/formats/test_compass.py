from dataclasses import replace

import numpy as np
import pytest
import uproot
from reading import assert_same, cut_into, pulses, read
from writers import write_compass, write_compass_csv

from naipsd.core.errors import InputError


def _hits(length=16):
    """Past 2^53 ps, where a double would lose the picoseconds."""
    columns = {"energy": 100 + np.arange(24), "pileup": np.arange(24) % 5 == 0, "fine_ns": 0.001, "board": 1}
    return pulses(12, length, (0, 7), start_ns=2**54 // 1000, **columns)


@pytest.mark.parametrize("bits", range(16))
def test_every_header_bit_combination_split_into_headerless_parts(tmp_path, bits):
    hits = _hits(16 if bits & 8 else 0)
    paths = [
        write_compass(
            tmp_path / f"DataR_run{f'_{i}' if i else ''}.BIN", hits[2 * i : 2 * i + 2], bits, 2, i == 0
        )
        for i in range(12)
    ]
    found = read(sorted(paths), chunk_bytes=100, parts=2)
    assert_same(found, replace(hits, energy=hits.energy * (bits & 1)))
    assert found.extra["calibrated_energy"].tolist() == (hits.energy / 4 * bool(bits & 2)).tolist()
    assert found.extra["energy_short"].tolist() == (hits.energy // 2 * bool(bits & 4)).tolist()


@pytest.mark.parametrize("length", [0, 16])
@pytest.mark.parametrize(
    ("name", "layout"),
    [
        ("v1", {"version": 1}),
        ("v1-no-short", {"version": 1, "bits": 9}),
        ("v1-flags16", {"version": 1, "flags_code": "H"}),
        ("v2-d", {"opening_word": False}),
        ("v2-f", {"opening_word": False, "bits": 15}),
    ],
)
def test_a_layout_without_an_opening_word_is_found_and_named(tmp_path, name, layout, length):
    path = write_compass(tmp_path / "run.bin", _hits(length), **layout)
    assert_same(read(path, f"layout {name},"), _hits(length))
    assert_same(read(path, compass_layout=name), _hits(length))


@pytest.mark.parametrize("bits", [5, 13])
def test_cut_at_every_byte(tmp_path, bits):
    hits = _hits(4 if bits & 8 else 0)[:9]
    path = write_compass(tmp_path / "run.BIN", hits, bits)
    size = (path.stat().st_size - 2) // 9
    for cut in range(2 + 4 * size, 2 + 6 * size):
        pieces = cut_into(path, [cut])
        (count, lost) = divmod(cut - 2, size)
        assert_same(read(pieces), hits)
        assert_same(read(pieces[0], f"last {lost} bytes" if lost else None), hits[:count])


def test_a_cut_file_is_followed_by_another_channels(tmp_path):
    first = write_compass(tmp_path / "CH0.BIN", _hits()[::2])
    second = tmp_path / "CH7.BIN"
    first.write_bytes(first.read_bytes()[:-7])
    assert read([first, write_compass(second, _hits()[1::2])], "lost").channel.tolist() == [0] * 11 + [7] * 12


@pytest.mark.parametrize("length", [0, 16])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_csv_whose_later_parts_have_no_names_or_last_line_break(tmp_path, length, encoding, newline):
    hits = _hits(length)
    paths = [write_compass_csv(tmp_path / "run.CSV", hits[:9]), tmp_path / "run_1.CSV"]
    write_compass_csv(paths[1], hits[9:], names=False)
    for path in paths:
        path.write_bytes(path.read_text().rstrip().replace("\n", newline).encode(encoding))
    binary = read(write_compass(tmp_path / "run.BIN", hits))
    assert_same(read(paths, chunk_bytes=70), binary, extra=True)
    assert_same(read(paths[1]), hits[9:])


@pytest.mark.parametrize("length", [0, 16])
@pytest.mark.parametrize("chunk_bytes", [60, 10_000])
def test_csv_cut_at_every_byte_of_its_last_line(tmp_path, length, chunk_bytes):
    hits = _hits(length)[:4]
    content = write_compass_csv(path := tmp_path / "run.CSV", hits).read_bytes()
    whole = content.rindex(b"\n", 0, -1) + 1
    for cut in range(whole + 1, len(content) - 1):
        path.write_bytes(content[:cut])
        assert_same(read(path, f"last {cut - whole} bytes", chunk_bytes=chunk_bytes), hits[:3])


def test_csv_of_other_releases(tmp_path):
    early = tmp_path / "3@DT5730 #2-11-1463_Data_run_15.csv"
    early.write_text("TIMETAG;ENERGY;ENERGYSHORT;FLAGS;SAMPLES\n1500;9;4;0x400;70;71;72\n")
    hit = read(early)
    assert (hit.channel[0], hit.timestamp_ns[0], hit.fine_ns[0], hit.out_of_range[0]) == (3, 1, 0.5, True)
    assert hit.samples.tolist() == [70, 71, 72]
    calibrated = tmp_path / "run.csv"
    rows = "".join(f"0;1;5;9;{energy};0x0\n" for energy in ("661.5", "661,5", "6.615E2 keV"))
    calibrated.write_text("BOARD;CHANNEL;TIMETAG;ENERGY;CALIB_ENERGY;FLAGS\n" + rows)
    assert read(calibrated).extra["calibrated_energy"].tolist() == [661.5] * 3


@pytest.mark.parametrize(
    ("row", "cause"),
    [("0;1;2", "has 3 fields"), ("0;1;x;4;5;0x0;1;7", "TIMETAG"), ("0;1;3;4;5;0x0;1;70000", "a sample")],
)
def test_damaged_csv_names_the_offset(tmp_path, row, cause):
    content = write_compass_csv(path := tmp_path / "run.CSV", _hits()).read_text()
    path.write_text(f"{content}{row}\n{content.splitlines()[1]}\n")
    with pytest.raises(InputError, match=rf"run.CSV: at byte offset \d+: .*{cause}"):
        read(path)


def test_root_without_samples_prefers_the_unfiltered_tree(tmp_path):
    with uproot.recreate(path := tmp_path / "run.root") as file:
        for name, count in (("Data_F", 1), ("Data_R", 3)):
            columns = {"Timestamp": np.full(count, 2**63 + 1001, "u8"), "Channel": np.full(count, 4, "u2")}
            file.mktree(name, {key: column.dtype for key, column in columns.items()}).extend(columns)
    assert read(path).timestamp_ns.tolist() == [(2**63 + 1001) // 1000] * 3
    assert len(read(path, tree="Data_F")) == 1


def _flagged(flags):
    return replace(_hits(), extra={"flags": np.array([flags.get(row, 0) for row in range(24)])})


WRITERS = pytest.mark.parametrize("write", [write_compass, write_compass_csv])


@WRITERS
def test_only_a_saturated_input_is_a_clipped_trace(tmp_path, write):
    hits = read(write(tmp_path / "run", _flagged({3: 0x80, 4: 0x400})))
    assert np.flatnonzero(hits.out_of_range).tolist() == [4]


@WRITERS
@pytest.mark.parametrize("chunk_bytes", [60, 10_000])
def test_fake_events_are_no_hits_and_a_reset_may_only_start_the_run(tmp_path, write, chunk_bytes):
    path = write(tmp_path / "run", _flagged({0: 0xC, 1: 0x4, 2: 0x4, 9: 0xA}))
    assert_same(read(path, chunk_bytes=chunk_bytes), _hits()[~np.isin(np.arange(24), [0, 9])])
    for flags in (0x4, 0xC):
        with pytest.raises(InputError, match=r"offset \d+: .*channel 7 .* 0x4 of a time reset"):
            read(write(path, _flagged({11: flags})), chunk_bytes=chunk_bytes)


@pytest.mark.parametrize("separator", ";,\t")
@pytest.mark.parametrize("quote", ["", '"'])
def test_csv_as_a_spreadsheet_saves_it(tmp_path, separator, quote):
    path = write_compass_csv(tmp_path / "a.csv", _hits())
    rows = [line.split(";") for line in path.read_text().split()]
    padded = ([*row, *[""] * (30 - len(row))] for row in [*rows, [], []])
    path.write_text(
        "".join(separator.join(quote + cell.lower() + quote for cell in row) + "\r\n" for row in padded)
    )
    assert_same(read(path, chunk_bytes=333), _hits())


def test_a_row_index_before_the_named_columns(tmp_path):
    lines = write_compass_csv(path := tmp_path / "run.csv", _hits(0)).read_text().replace(";", ",").split()
    path.write_text("".join(f"{row if row >= 0 else ''},{line}\n" for row, line in enumerate(lines, -1)))
    assert_same(read(path), _hits(0))
