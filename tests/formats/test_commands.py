import sys

import pytest
import yaml
from reading import assert_same, cut_into, pulses
from writers import write_pixie, write_root_tree, write_wavedump

from naipsd.cli.main import app
from naipsd.cli.progress import progress_bar
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.settings.setup import Digitiser
from naipsd.storage.hitfile import HitFile


@pytest.fixture
def naipsd(capsys):
    def run(*arguments):
        app(list(map(str, arguments)), standalone_mode=False)
        return capsys.readouterr().out

    return run


def _rows(output):
    """The table's cells by board and channel."""
    cells = (line.split(maxsplit=12) for line in output.splitlines())
    return {(int(row[0]), int(row[1])): row[2:] for row in cells if len(row) == 13 and row[0].isdigit()}


def test_decode_with_options_then_inspect_the_hit_file(naipsd, tmp_path):
    hits, output = pulses(5, channels=(0, 1)), tmp_path / "new/hits.root"
    flags = ["--tree", "Events", "--waveform", "CH0", "--waveform", "CH1", "--timestamp", "Timestamp"]
    for _ in range(2):
        assert "10 hits" in naipsd("decode", write_root_tree(tmp_path / "a.root", hits), "-o", output, *flags)
    with HitFile(output) as file:
        assert_same(Hits.concatenate(list(file)), hits)
        assert file.record["settings"]["digitiser"]["format"] == "root"
    assert _rows(naipsd("inspect", output))[0, 1][:3] == ["5", "25000", "40"]


def test_raw_files_are_never_overwritten(naipsd, tmp_path):
    first, second = cut_into(write_pixie(tmp_path / "run.bin", pulses(9)), [96 * 4])
    (link := tmp_path / "link.root").symlink_to(second)
    before = first.read_bytes(), second.read_bytes()
    for output in (second, link, first, tmp_path):
        with pytest.raises(InputError, match=output.name):
            naipsd("decode", second, "-o", output)
    with pytest.raises(InputError, match="never overwritten"):
        naipsd("inspect", first, "--plot", first)
    assert (first.read_bytes(), second.read_bytes()) == before


@pytest.mark.parametrize("flags", [["--format", "pixie"], ["--sample-ns", "0"], ["--firmware", "new"]])
def test_bad_options_are_named(naipsd, tmp_path, flags):
    with pytest.raises(InputError, match=" ".join(flags)):
        naipsd("decode", tmp_path / "run.bin", "-o", tmp_path / "hits.root", *flags)


def test_inspect_gives_the_campaigns_configuration(naipsd, data):
    output = naipsd("inspect", *data.glob("campaign/raw/beam01-*"))
    roles = {key[1]: row[-1] for key, row in _rows(output).items()}
    assert [number for number, role in roles.items() if "crystal" in role] == [0, 1]
    assert [number for number, role in roles.items() if "tagger" in role] == [2, 3, 4, 5]
    assert [number for number, role in roles.items() if "sync" in role] == [9, 10]
    suggested = yaml.safe_load(output[output.index("  digitiser:") :])["digitiser"]
    written = yaml.safe_load((data / "campaign/config.yaml").read_text())["digitiser"]
    assert Digitiser(**suggested) == Digitiser(**written)


def test_inspect_runs_of_several_formats(naipsd, data, tmp_path):
    files = [*data.glob("sabre/*"), *data.glob("pixie16/split-*"), *data.glob("compass/*")]
    output = naipsd("inspect", *files)
    summaries = [line.split(" hits")[0].strip() for line in output.splitlines() if " hits in " in line]
    assert summaries.count("format pixie16, 9") == summaries.count("format compass, 102") == 2
    assert {"format v1730-zle, 716", "format wavedump, 153"} < {*summaries}
    assert "RawWaveform_CH0 (std::vector<int32_t>)" in output
    assert "noise only" in output
    assert "last 988 bytes are lost" in output
    assert "polarity: negative" in naipsd(
        "inspect", *data.glob("compass/*.CSV"), "--plot", tmp_path / "w.png"
    )
    assert (tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")


def test_inspect_shows_what_precedes_damage_and_goes_on(naipsd, capsys, tmp_path):
    damaged = write_pixie(tmp_path / "a.bin", pulses(9, board=2))
    damaged.write_bytes(damaged.read_bytes() + bytes(40))
    sound = write_wavedump(tmp_path / "wave0.dat", pulses(7))
    with pytest.raises(InputError, match=r"(?s)a\.bin: at byte offset 864.*gone\.bin: no such file"):
        naipsd("inspect", damaged, tmp_path / "gone.bin", sound)
    assert {key: row[0] for key, row in _rows(capsys.readouterr().out).items()} == {(2, 0): "9", (0, 0): "7"}
    assert "3 hits (stopped" in naipsd("inspect", sound, "--max-hits", 3)


@pytest.mark.parametrize("terminal", [False, True])
def test_progress_shows_only_on_a_terminal(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("run[1]", 10) as advance:
        advance(5)
    assert ("run[1]" in capsys.readouterr().err) == terminal
