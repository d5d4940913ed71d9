import re
from dataclasses import replace

import numpy as np
import pytest
from reading import assert_same, cut_into, pulses, read, read_with_warnings
from writers import write_wavedump

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits

TEXT = pytest.mark.parametrize("text", [False, True])


def _floats(hits):
    return replace(hits, samples=hits.samples.astype(np.float32) + np.float32(0.015625) * (hits.samples % 61))


@TEXT
def test_channels_with_wrapping_times_in_pieces(tmp_path, text):
    channels = [pulses(12, channels=(c,), seed=c, board=31, spacing_ns=7 * 10**9) for c in (0, 3)]
    paths = []
    for number, hits in enumerate(channels):
        path = write_wavedump(tmp_path / "whole", hits, text)
        paths += cut_into(path, [613], f"wave{number}-{{}}.dat")
    assert_same(read(paths, chunk_bytes=150, parts=2), Hits.concatenate(channels))


@TEXT
def test_without_headers(tmp_path, text):
    channels = [pulses(7, channels=(c,), seed=c, start_ns=0, spacing_ns=10**6) for c in (2, 10)]
    paths = [write_wavedump(tmp_path / f"wave{h.channel[0]}.dat", h, text, headers=False) for h in channels]
    with pytest.raises(InputError, match=r"--record-length \(digitiser.record_length\)"):
        read(paths)
    assert_same(read(paths, "made up", record_length=40, chunk_bytes=100), Hits.concatenate(channels))
    hits, messages = read_with_warnings(paths[0], record_length=41)
    assert len(hits) == 6
    assert "bytes are lost" in messages[1]


@pytest.mark.parametrize("baseline", [0, 12, 50, 3000, 15000])
def test_bare_samples_pass_for_no_other_format(tmp_path, baseline):
    for seed in range(5):
        samples = np.abs(np.random.default_rng(seed).normal(baseline, 2, 4000)).astype("<u2")
        samples.tofile(path := tmp_path / "wave0.dat")
        assert read(path, "made up", record_length=100).samples.tolist() == samples.tolist()


@TEXT
@pytest.mark.parametrize("headers", [False, True])
def test_x742_floats(tmp_path, text, headers):
    hits = _floats(pulses(5, length=136))
    path = write_wavedump(tmp_path / "TR_0_1.dat", hits, text, headers, "<f4")
    found, _ = read_with_warnings(path, record_length=136)
    assert_same(found, hits, columns=())
    assert text or found.channel.tolist() == [33] * 5


def test_x742_long_header(tmp_path):
    hits = _floats(pulses(3, length=1024, channels=(9,), start_ns=0, spacing_ns=17))
    headers = [np.array([32 + 4096, 0, 0, 9, row, 2 * row, 0x8000, 17 * row], "<u4") for row in range(3)]
    path = tmp_path / "wave_9.dat"
    path.write_bytes(b"".join(headers[row].tobytes() + hits.waveform(row).tobytes() for row in range(3)))
    assert_same(read(path), hits)
    with pytest.raises(InputError, match=r"float32 .*--sample-type"):
        read([path, write_wavedump(tmp_path / "wave0.dat", pulses(3, length=100))])


def test_eight_bit_boards(tmp_path):
    hits = pulses(4, length=400)
    hits = replace(hits, samples=hits.samples % 4 + hits.samples // 16)
    path = write_wavedump(tmp_path / "wave0.dat", hits, dtype="u1")
    assert_same(read(path), hits)
    assert read(path, sample_type="uint16").lengths.tolist() == [200] * 4
    assert_same(read(write_wavedump(path, hits)), hits)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", " \r\n\r\n"])
def test_text_as_people_save_it(tmp_path, encoding, newline):
    hits = pulses(4)
    path = write_wavedump(tmp_path / "wave0.txt", hits, text=True)
    content = path.read_text().replace("0x3333\n", "0x3333\nStart Index Cell: 5\nNote: a: b\n").rstrip()
    path.write_bytes(content.replace("\n", newline).encode(encoding))
    assert_same(read(path, chunk_bytes=97), hits)


def test_trigger_channels_in_text(tmp_path):
    path = write_wavedump(tmp_path / "TR_1_0.txt", _floats(pulses(2)), text=True)
    path.write_text(path.read_text().replace("Channel: 0", "Channel: TR_1_0"))
    assert read(path).channel.tolist() == [34, 34]


def test_text_cut_at_every_byte_of_its_last_record(tmp_path):
    hits = pulses(3, length=8)
    whole = write_wavedump(tmp_path / "two", hits[:2], text=True).stat().st_size
    content = write_wavedump(path := tmp_path / "wave0.txt", hits, text=True).read_bytes()
    for cut in range(whole + 1, len(content) - 1):
        path.write_bytes(content[:cut])
        assert_same(read(path, f"last {cut - whole} bytes"), hits[:2])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0x3333\n", "0x3333\n1\n", "record length is 40, but 41"),
        ("0x3333\n", "0x3333\n4o0\n", "not '4o0'"),
        ("Channel: 0\n", "", "one 'channel' line"),
        ("Length: 40", "Length: 99999999", "from 0 to 1048576"),
    ],
)
def test_damaged_text_names_the_offset(tmp_path, old, new, cause):
    path = write_wavedump(tmp_path / "wave0.txt", pulses(3), text=True)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=rf"wave0.txt: at byte offset \d+: .*{cause}"):
        read(path)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("flag", [0, 1 << 31])
def test_the_x742_tag_has_30_bits_of_8_5_ns(tmp_path, text, flag):
    ticks = 2 * 10**8 * np.arange(20)
    tags = ticks % 2**30 | flag * (ticks >= 2**30)
    path = write_wavedump(tmp_path / "wave_0.dat", _floats(pulses(20, length=136)), text, dtype="<f4")
    if text:
        tag_lines = (f"Stamp: {tag}" for tag in tags)
        path.write_text(re.sub(r"Stamp: \d+", lambda _: next(tag_lines), path.read_text()))
    else:
        words = np.fromfile(path, "<u4").reshape(20, -1)
        words[:, 5] = tags
        words.tofile(path)
    assert read(path, chunk_bytes=2000).timestamp_ns.tolist() == (ticks * 17 // 2).tolist()


@pytest.mark.parametrize(
    ("name", "channel"), [("TR_0_0", 32), ("TR_0_1", 33), ("TR_0_2", 34), ("TR_1_2", 34), ("run_tr_1_3", 35)]
)
def test_x742_trigger_files(tmp_path, name, channel):
    path = write_wavedump(tmp_path / f"{name}.dat", _floats(pulses(2, 136, channels=(8,))), dtype="<f4")
    assert read(path).channel.tolist() == [channel] * 2


@TEXT
@pytest.mark.parametrize("bare", [0, 1, 2])
@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("options", [{}, {"record_length": 40}])
def test_a_file_without_the_headers_of_the_others(tmp_path, text, bare, count, options):
    paths = [
        write_wavedump(
            tmp_path / f"wave{c}.dat", pulses(count, channels=(c,), seed=c), text, headers=c != bare
        )
        for c in range(3)
    ]
    with pytest.raises(InputError, match=rf"wave{bare}\.dat: .*lacks the WaveDump headers that wave"):
        read(paths, **options)


def test_text_and_binary_do_not_mix(tmp_path):
    paths = [write_wavedump(tmp_path / f"wave{c}.dat", pulses(3, channels=(c,)), text=c) for c in (0, 1)]
    with pytest.raises(InputError, match=r"wave0\.dat: is binary .*wave1\.dat is text"):
        read(paths)


def test_extended_time_and_another_tick(tmp_path):
    (path := tmp_path / "wave0.dat").write_bytes(np.array([28, 0, 3, 0, 0, 1, 0], "<u4").tobytes())
    hits = read(path, extended_time=True, tick_ns=8.5)
    assert (hits.timestamp_ns[0], hits.fine_ns[0]) == (3 * 2**31 * 17 + 8, 0.5)
