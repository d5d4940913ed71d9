"""The analysers' files, single columns and lists: as they are saved, and cut or damaged."""

import struct
import warnings

import numpy as np
import pytest

from naipsd.core.errors import InputError
from naipsd.formats.spectra import read_spectrum

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = np.concatenate([[0, 0, 0], 1000 - 7 * np.arange(124), [0], np.arange(1, 101), np.zeros(28, int)])
PLAIN = " ".join(map(str, COUNTS))
PACKED = f"0 3 {' '.join(map(str, COUNTS[3:127]))} 0 1 {' '.join(map(str, COUNTS[128:228]))} 0 28"
COLUMN = PLAIN.replace(" ", "\n") + "\n"
MCA = f"<<PMCA SPECTRUM>>\nLIVE_TIME - 90.0\n<<ROI>>\n3 9\n<<DATA>>\n{COLUMN}<<END>>\n<<DP5>>\n32°C\n7\n"
CHN = (
    struct.pack("<h6xII12xHH", -1, 5000, 4500, 0, 256)
    + COUNTS.astype("<u4").tobytes()
    + struct.pack("<h510x", -102)
)


def measurement(data=PLAIN, kind="Foreground", detector="A", time="PT90S", compression="None"):
    return (
        f"<RadMeasurement><MeasurementClassCode>{kind}</MeasurementClassCode>\n"
        f'<Spectrum radDetectorInformationReference="{detector}">'
        f"<LiveTimeDuration>{time}</LiveTimeDuration>\n"
        f'<ChannelData compressionCode="{compression}">{data}</ChannelData></Spectrum></RadMeasurement>\n'
    )


def n42(*measurements):
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<RadInstrumentData xmlns="urn:n42">\n'
    return f"{head}{''.join(measurements)}</RadInstrumentData>"


N42_2006 = (
    '<n42:N42InstrumentData xmlns:n42="urn:n42"><n42:Measurement>'
    '<n42:Spectrum Detector="neutron"><n42:ChannelData>4'
    '</n42:ChannelData></n42:Spectrum><n42:Spectrum Type="PHA">'
    "<n42:LiveTime>PT1M30.0S</n42:LiveTime><n42:SourceType>Item"
    f'</n42:SourceType><n42:ChannelData Compression="CountedZeroes">{PACKED}</n42:ChannelData></n42:Spectrum>'
    "</n42:Measurement></n42:N42InstrumentData>"
)
TEXTS = {
    "2012": n42(measurement()),
    "2012 packed": n42(
        measurement(PACKED, compression="CountedZeroes"), measurement("5 " * 256, "Background")
    ),
    "2006": N42_2006,
    "mca": MCA,
    "column": f"Cs-137, bench 2\nLive time: 90 s\n\nCounts\n{COLUMN}",
}


def read(tmp_path, content, name="", source="Cs-137"):
    (tmp_path / "s").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_spectrum(f"{tmp_path / 's'}{name}", source)


def assert_whole(spectrum):
    np.testing.assert_array_equal(spectrum.counts, COUNTS)
    assert (spectrum.edges[0], spectrum.live_time_s) == (-0.5, 90)


@pytest.mark.parametrize("kind", TEXTS)
def test_every_encoding_line_end_and_case(tmp_path, kind):
    text = TEXTS[kind]
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"):
        assert_whole(read(tmp_path, text.encode(encoding)))
    for ending in ("\r\n", "\r", " \r\r\n", "\n\n"):
        assert_whole(read(tmp_path, ending + text.replace("\n", ending)))
    assert_whole(read(tmp_path, text.lower()))
    assert_whole(read(tmp_path, text.upper()))


@pytest.mark.parametrize("row", ["{}", '"{}"', "{};", "{},", "\t{}", "{}.0", "{},00", "{:.7e}"])
def test_a_column_as_spreadsheets_save_it(tmp_path, row):
    rows = "\n".join(row.format(count) for count in COUNTS % 50)
    np.testing.assert_array_equal(read(tmp_path, rows).counts, COUNTS % 50)


def test_chn_with_and_without_its_trailer(tmp_path):
    assert_whole(read(tmp_path, CHN))
    assert_whole(read(tmp_path, CHN[:-512]))


def test_the_spectra_of_one_n42_file(tmp_path):
    text = n42(measurement(), measurement(time="PT30S"), measurement("5 " * 256, "Background", time="P1DT1H"))
    slices = read(tmp_path, text)
    assert (slices.counts.sum(), slices.live_time_s) == (2 * COUNTS.sum(), 120)
    room = read(tmp_path, text, source="background")
    assert (room.counts.sum(), room.live_time_s) == (5 * 256, 90_000)
    text = n42(measurement("1 " * 256), measurement(detector="B"))
    with pytest.raises(InputError, match=r"several detectors.*A, foreground, B"):
        read(tmp_path, text)
    assert_whole(read(tmp_path, text, ":b"))


BOMB = (
    '<!DOCTYPE a [<!ENTITY a "1 1 1 1"><!ENTITY b "&a;&a;&a;">]>\n<RadInstrumentData>&b;</RadInstrumentData>'
)
DAMAGED = {
    "cut short at byte offset 20": CHN[:20],
    "cut short at byte offset 700": CHN[:700],
    "at byte offset 544, after the 128": CHN[:30] + b"\x80\0" + CHN[32:],
    "byte offset 40: a count is negative": CHN[:43] + b"\xff" + CHN[44:],
    "line 100: ends without the <<END>>": "\n".join(MCA.split("\n")[:100]),
    "has 255 counts": MCA.replace("\n993\n", "\n"),
    "line 10: '9X3' is not a number": MCA.replace("\n993\n", "\n9x3\n"),
    "line 5: '9x3' is not a number": COLUMN.replace("\n993\n", "\n9x3\n"),
    "line 5: has several columns": COLUMN.replace("\n993\n", "\n9\t993\n"),
    "line 5: has #DIV/0! where": COLUMN.replace("\n993\n", "\n#DIV/0!\n"),
    "line 2: has NaN where": "Counts\nNaN\n" + COLUMN,
    "line 2: 'about 3' is not": "Counts\nabout 3\n" + COLUMN,
    "list of events": "\n".join(map(str, np.random.default_rng(1).integers(100, 900, 500))),
    "line 5, column .* cut short": n42(measurement())[:700],
    "line 1: has a DOCTYPE": BOMB,
    "inside each other": "<RadInstrumentData>" + "<a>" * 100,
    "XML elements": "<RadInstrumentData>" + "<a/>" * 200_001,
    "fewer than 1048576 channels": n42(measurement("1 0 99999999999999999999", compression="CountedZeroes")),
    "each 0 is followed": n42(measurement(PACKED + " 0", compression="CountedZeroes")),
    "limit of 16777216 channels": n42(*[measurement("1 0 1000000", compression="CountedZeroes")] * 20),
    "compression 'zip'": n42(measurement(compression="zip")),
    "XML but not N42": "<html><body/></html>",
    "under 1e\\+15": COLUMN.replace("\n993\n", "\n1e300\n"),
}


@pytest.mark.parametrize("cause", DAMAGED)
def test_damage_is_refused_with_its_place(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, DAMAGED[cause])


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at = rng.integers(len(content) + 1)
        length = rng.choice([0, 1, 1, 8, 10_000])
        inserts = [b"", rng.bytes(1), rng.bytes(4), b"0", b"-", b",", b"9" * 400, b"e308", b"\n", b"<", b'"']
        content[at : at + length] = inserts[rng.integers(len(inserts))]
    return bytes(content)


@pytest.mark.parametrize("kind", [*TEXTS, "chn"])
def test_random_damage_gives_a_spectrum_or_a_refusal(tmp_path, kind):
    rng = np.random.default_rng(1)
    refused = 0
    for _ in range(40):
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                spectrum = read(tmp_path, mutated(CHN if kind == "chn" else TEXTS[kind].encode(), rng))
            assert len(spectrum.edges) == len(spectrum.counts) + 1
            assert np.isfinite(spectrum.counts).all()
        except InputError as error:
            refused += str(error).startswith(str(tmp_path))
    assert refused > 5


def test_a_list_of_several_channels(tmp_path):
    rows = [
        f"0;{hit % 2};{10**9 * (hit + 1)};{100 + hit % 2 * 200 + hit % 3};50;0x4000" for hit in range(601)
    ]
    text = "\n".join(["BOARD;CHANNEL;TIMETAG;ENERGY;ENERGYSHORT;FLAGS", *rows]) + "\n"
    with pytest.raises(InputError, match=r"list of 2 channels.*0\.0, 0\.1"):
        read(tmp_path, text)
    for name in (":1", ":0.1"):
        spectrum = read(tmp_path, text, name)
        assert spectrum.counts[300:303].tolist() == [100] * 3
        assert (spectrum.counts.sum(), spectrum.live_time_s) == (300, pytest.approx(0.598))


def test_a_pixie_list(data):
    expected = np.genfromtxt(data / "pixie16" / "expected-full.csv", delimiter=",", names=True)
    channel = int(expected["channel"][0])
    spectrum = read_spectrum(f"{data / 'pixie16' / 'pixie16_binary_data-full.bin'}:{channel}", "Cs-137")
    assert (
        spectrum.counts @ (spectrum.edges[:-1] + 0.5)
        == expected["energy"][expected["channel"] == channel].sum()
    )
