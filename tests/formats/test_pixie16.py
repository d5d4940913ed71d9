import numpy as np
import pytest
from reading import assert_same, cut_into, pulses, read
from writers import make_hits, pixie_record, write_pixie

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats import framing


@pytest.fixture
def saved(tmp_path):
    def save(*records, name="run.bin"):
        (tmp_path / name).write_bytes(b"".join(records))
        return tmp_path / name

    return save


def test_check_vector(saved):
    hits = read(saved(bytes.fromhex("25400c00e803000001000070d20404006400c8002c019001")))
    columns = {"board": 2, "channel": 5, "timestamp_ns": 42949682960, "fine_ns": 5.0, "energy": 1234}
    assert_same(hits, make_hits([[100, 200, 300, 400]], **columns))


@pytest.mark.parametrize(
    ("sample_ns", "firmware", "cfd", "tick_ns", "fine_ns", "failed"),
    [
        (2, 34688, 0x747F, 10, 5.281006, False),
        (2, 34688, 0x0000, 10, -2, False),
        (2, 29432, 0xE000, 10, 0, True),
        (4, 34688, 0x1000, 8, 1, False),
        (4, 34688, 0x5000, 8, -3, False),
        (4, 30474, 0xC000, 8, 0, True),
        (4, 27361, 0xA000, 8, -3, False),
        (4, 20466, 0xC000, 8, 3, False),
        (10, 34688, 0x2000, 10, 2.5, False),
        (10, 30474, 0x8000, 10, 0, True),
        (10, 17562, 0x8000, 10, 5, False),
    ],
)
def test_times_at_every_rate_and_firmware(saved, sample_ns, firmware, cfd, tick_ns, fine_ns, failed):
    ticks = 2**47 + 2**32 + 1
    hits = read(saved(pixie_record(ticks=ticks, cfd=cfd)), sample_ns=sample_ns, firmware=firmware)
    assert hits.timestamp_ns.tolist() == [ticks * tick_ns]
    assert (hits.fine_ns[0], hits.cfd_failed[0]) == (pytest.approx(fine_ns), failed)


@pytest.mark.parametrize(("firmware", "word", "bit"), [(17562, 0, 30), (29432, 3, 15), (34688, 3, 31)])
def test_a_flagged_trace_keeps_its_length_and_energy(saved, firmware, word, bit):
    words = np.frombuffer(pixie_record(energy=77, trace=range(6)), "<u4").copy()
    words[word] |= np.uint32(1 << bit)
    hits = read(saved(words.tobytes()), sample_ns=10, firmware=firmware)
    assert_same(hits, make_hits([range(6)], board=2, energy=77, out_of_range=True))
    if firmware != 29432:
        with pytest.raises(InputError, match=r"offset 0.*--firmware \(digitiser.firmware\) is 29432"):
            read(saved(words.tobytes()), sample_ns=10, firmware=29432)


def test_external_timestamps_begin_with_firmware_30980(saved):
    path = saved(pixie_record(), pixie_record(blocks=[7, 0]))
    assert read(path, firmware=30980).extra["external_timestamp"].tolist() == [0, 7]
    with pytest.raises(InputError, match=r"offset 16: .*30980 or later"):
        read(path, firmware=30474)


def test_wide_channel_field(saved):
    words = np.frombuffer(pixie_record(slot=0), "<u4") | np.array([29 | 5 << 6 | 2 << 10, 0, 0, 0], "<u4")
    hits = read(saved(words.tobytes()), sample_ns=4, firmware=46540)
    assert (hits.extra["crate"][0], hits.board[0], hits.channel[0]) == (2, 5, 29)


def test_every_header_length_in_one_file(saved):
    sums = [1, 2, 3, 0x3FC00000]
    qdc = list(range(11, 19))
    external = [7, 0xABCD0001]
    present = [(a, b, c) for b in (0, 1) for a in (0, 1) for c in (0, 1)]
    records = [pixie_record(blocks=sums * a + qdc * b + external * c, trace=[5, 6]) for a, b, c in present]
    hits = read(saved(*records), chunk_bytes=30)
    assert hits.extra["header_words"].tolist() == list(range(4, 20, 2))
    assert hits.samples.tolist() == [5, 6] * 8
    for row, (a, b, c) in enumerate(present):
        assert hits.extra["energy_sums"][row].tolist() == [a, 2 * a, 3 * a]
        assert hits.extra["baseline"][row] == 1.5 * a
        assert hits.extra["qdc"][row].tolist() == [b * value for value in qdc]
        assert hits.extra["external_timestamp"][row] == c * (2**32 + 7)


def test_cut_at_every_byte(tmp_path):
    hits = pulses(3, length=12, board=2)
    path = write_pixie(tmp_path / "run.bin", hits)
    for cut in range(1, 120):
        pieces = cut_into(path, [cut])
        assert_same(read(pieces, format="pixie16"), hits)
        lost = f"last {cut % 40} bytes" if cut % 40 else None
        assert_same(read(pieces[0], lost, format="pixie16"), hits[: cut // 40])


def test_a_record_may_span_many_files_and_part_10_follows_part_9(tmp_path):
    hits = pulses(4, length=100, board=2)
    pieces = cut_into(write_pixie(tmp_path / "run.bin", hits), list(range(53, 850, 53)))
    assert_same(read(sorted(pieces)), hits)


def test_a_missing_part_is_named(tmp_path):
    pieces = cut_into(write_pixie(tmp_path / "run.bin", pulses(30, board=2)), [1000, 1000 + 5 * 96])
    read([pieces[0], pieces[2]], "a file between them is missing")


@pytest.mark.parametrize("pattern", ["run_M{module}-0{{}}.bin", "run-0{{}}_M{module}.bin"])
@pytest.mark.parametrize("parts", [1, 3])
def test_a_series_per_module_whose_last_file_is_cut(tmp_path, pattern, parts):
    modules = [pulses(60, seed=module, board=2 + module) for module in (0, 1)]
    paths = []
    for module, hits in enumerate(modules):
        path = write_pixie(tmp_path / "whole", hits)
        path.write_bytes(path.read_bytes()[: -20 if module == 0 else None])
        paths += cut_into(path, [2001], pattern.format(module=module))
    hits = read(paths, "last 76 bytes", parts=parts)
    assert_same(hits, Hits.concatenate([modules[0][:-1], modules[1]]))


def test_a_file_per_module_without_traces(saved):
    first = saved(*(pixie_record(ticks=tick) for tick in range(5)), b"\x20\x40\x08\x00", name="run_M0.bin")
    second = saved(pixie_record(slot=3), name="run_M1.bin")
    assert read([first, second], "last 4 bytes").board.tolist() == [2] * 5 + [3]


@pytest.mark.parametrize("parts", [1, 2])
def test_crates_with_the_same_slot_are_never_merged(saved, parts):
    paths = [saved(*[pixie_record(crate=crate)] * 9, name=f"c{crate}.bin") for crate in (0, 3)]
    with pytest.raises(InputError, match=r"crates 0 and 3 .* slot 2.*--multi-crate"):
        read(paths, parts=parts)
    assert read(paths, parts=parts, multi_crate=True).board.tolist() == [2] * 9 + [302] * 9


@pytest.mark.parametrize("parts", [1, 4])
def test_the_48_bit_wrap(saved, parts):
    ticks = [2**48 + step for step in (-900, -20, 30, -10, 5, 2**33, 2**34, 2**40)]
    hits = read(saved(*(pixie_record(ticks=tick % 2**48) for tick in ticks)), parts=parts)
    assert hits.timestamp_ns.tolist() == [10 * tick for tick in ticks]


def _with_decoys(count):
    """Records whose traces end in what looks like two records, leading onto the next true one."""
    decoys = np.frombuffer(pixie_record(slot=9) * 2, "<u2")
    lengths = np.random.default_rng(1).integers(0, 200, count) * 2
    return [pixie_record(ticks=row, trace=[*[400] * size, *decoys]) for row, size in enumerate(lengths)]


@pytest.mark.parametrize("parts", [2, 7, 40])
def test_parts_resynchronise_past_samples_that_look_like_headers(saved, monkeypatch, parts):
    monkeypatch.setattr(framing, "_LOOK_BACK_BYTES", 2048)
    path = saved(*_with_decoys(300))
    assert_same(read(path, parts=parts), read(path), extra=True)


def test_a_false_start_fails_loudly(saved, monkeypatch):
    monkeypatch.setattr(framing, "_LOOK_BACK_BYTES", 512)
    path = saved(pixie_record(trace=np.frombuffer(pixie_record(slot=9) * 500, "<u2")), pixie_record())
    with pytest.raises(InputError, match="do not end where the next begins"):
        read(path, parts=2)


@pytest.mark.parametrize("bad", [bytes(16), b"\x20\x50\x0a\x00" + bytes(16), b"\x20\x40\x00\x00" + bytes(12)])
def test_zero_and_odd_lengths_name_the_file_and_offset(saved, bad):
    good = [pixie_record(ticks=tick) for tick in range(6)]
    paths = [saved(*good, name="run-0.bin"), saved(*good[::-1], bad, *good, name="run-1.bin")]
    with pytest.raises(InputError, match=r"run-1\.bin: at byte offset 96: "):
        read(paths)


def test_a_wrong_rate_is_noticed(saved):
    path = saved(*(pixie_record(cfd=cfd) for cfd in range(0, 0xA000, 200)))
    read(path)
    read(path, "250 MSPS module does not write", sample_ns=4)
    with pytest.raises(InputError, match="--sample-ns"):
        read(path, sample_ns=3)
    with pytest.raises(InputError, match="begin at 29432"):
        read(path, firmware=20000)
