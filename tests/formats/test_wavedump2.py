import struct
from dataclasses import replace

import numpy as np
import pytest
from reading import assert_same, cut_into, pulses, read
from writers import write_wavedump2

from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.formats.registry import read_hits
from naipsd.settings.setup import Digitiser


def _signed(hits):
    return replace(hits, samples=(hits.samples.astype(np.float32) - hits.samples[0]) / 16)


@pytest.mark.parametrize("channels", [None, 1, 2, 64])
@pytest.mark.parametrize("events", [1, 7])
def test_one_channel_or_many(tmp_path, channels, events):
    hits = _signed(pulses(events, channels=range(channels or 1), start_ns=2**60))
    path = write_wavedump2(tmp_path / "run.bin", hits, channels)
    assert_same(read(path), hits)
    assert_same(read(cut_into(path, [101, 103]), format="wavedump2", chunk_bytes=300, parts=2), hits)


def test_a_file_for_each_channel(tmp_path):
    channels = [_signed(pulses(5, channels=(c,), seed=c)) for c in (3, 12)]
    paths = [write_wavedump2(tmp_path / f"DT2740_CH{hits.channel[0]}_a.bin", hits) for hits in channels]
    paths[0].write_bytes(paths[0].read_bytes()[:-4])
    assert_same(read(paths, "last 180 bytes"), Hits.concatenate([channels[0][:4], channels[1]]))


def test_the_recorded_period_is_held_against_the_setting(tmp_path):
    path = write_wavedump2(tmp_path / "a.bin", pulses(3))
    read(path, sample_ns=8)
    read(path, "8 ns apart, but --sample-ns", sample_ns=2)
    with pytest.warns(UserWarning, match="8 ns apart"):
        list(read_hits([path], Digitiser()))
    with pytest.raises(InputError, match=r"a\.bin has 8 ns, but .*b\.bin has 2 ns"):
        read([path, write_wavedump2(tmp_path / "b.bin", pulses(3, seed=1), period_ns=2)])


@pytest.mark.parametrize(
    ("offset", "damage", "cause"),
    [
        (8, b"\xff" * 4, r"past 2\^63 ns"),
        (12, struct.pack("<I", 2**20), "2 x 40 samples of 8 ns"),
        (24, bytes(4), "2 x 40 samples of 8 ns"),
        (60, struct.pack("<f", np.nan), "not a number"),
    ],
)
def test_a_damaged_event_is_named_by_its_offset(tmp_path, offset, damage, cause):
    content = bytearray(
        write_wavedump2(path := tmp_path / "a.bin", pulses(4, channels=(0, 1)), 2).read_bytes()
    )
    content[3 * 348 + offset : 3 * 348 + offset + 4] = damage
    path.write_bytes(content)
    with pytest.raises(InputError, match=f"offset 1044: .*{cause}"):
        read(path)


def test_an_event_over_the_limit(tmp_path):
    (path := tmp_path / "a.bin").write_bytes(struct.pack("<IQIQi", 0, 0, 2**20, 8, 256) + bytes(100))
    with pytest.raises(InputError, match=r"offset 0: .*up to 134217728 bytes"):
        read(path, format="wavedump2")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_its_text_is_refused_by_cause(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_text(
        "Event n. 0\nTimeStamp: 5\nSamples: 2\n0\t1.5\n1\t2.5\n", encoding
    )
    with pytest.raises(InputError, match="text from WaveDump 2"):
        read(path)
