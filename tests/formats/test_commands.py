import sys

import numpy as np
import pytest
import uproot
import yaml
from reading import assert_same, cut_into, pulses, read
from writers import write_compass, write_pixie, write_root_tree, write_wavedump

from naipsd.cli.main import app
from naipsd.cli.progress import progress_bar
from naipsd.core.errors import InputError
from naipsd.core.hits import Hits
from naipsd.settings.reading import ReadOptions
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
    hits = pulses(5, channels=(0, 1))
    output = tmp_path / "new/hits.root"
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


def _printed_settings(output):
    return Digitiser(**yaml.safe_load(output[output.index("  digitiser:") :])["digitiser"])


def test_whole_seconds_are_not_proposed_as_times(naipsd, data):
    output = naipsd("inspect", path := data / "pmt/led_pulses.root")
    settings = _printed_settings(output)
    assert (settings.waveforms, settings.timestamp, settings.polarity) == (["wf0", "wf1"], None, "negative")
    assert "would be merged: Time" in output
    for tick_ns in (1, 1e9):
        read(path, "merged into one event", waveforms=["wf0"], timestamp="Time", tick_ns=tick_ns)


@pytest.mark.parametrize(
    ("name", "times", "expected_ns"),
    [
        ("Timestamp", np.arange(20) * 10**6, 10**6),
        ("time_us", np.arange(20) * 3, 3000),
        ("Time_s", np.arange(20) / 4, 25 * 10**7),
        ("TriggerTimeTag", np.arange(20) * 5000, 5000),
        ("Time", np.arange(20) * 0.01, None),
        ("Time", np.arange(20) + 1_700_000_000, None),
        ("time", np.tile([500.0, 100.0], 10), None),
        ("timestamp", np.zeros(20, int), None),
    ],
)
def test_inspect_tells_traces_and_times_from_other_branches(naipsd, tmp_path, name, times, expected_ns):
    traces = pulses(20, length=200).samples.reshape(20, 200)
    columns = {
        "header": np.tile([424, 31, 0, 0, 0, 0], (20, 1)) + np.arange(20)[:, None],
        "registers": np.tile(np.random.default_rng(0).integers(0, 999, 32), (20, 1)),
        "axis": np.tile(np.arange(200), (20, 1)),
        "adc": traces,
        "millivolts": -0.5 * traces,
        name: times,
    }
    with uproot.recreate(path := tmp_path / "run.root") as file:
        types = {key: np.dtype((column.dtype, column.shape[1:])) for key, column in columns.items()}
        file.mktree("t", types).extend(columns)
    settings = _printed_settings(naipsd("inspect", path))
    assert (settings.waveforms, settings.timestamp) == (["adc"], name if expected_ns else None)
    hits = read(
        path, None if expected_ns else "made up", **settings.model_dump(include={*ReadOptions.model_fields})
    )
    assert set(np.diff(hits.timestamp_ns)) == {expected_ns or 10**6}


def test_inspect_proposes_nothing_for_a_tree_without_traces(naipsd, data):
    output = naipsd("inspect", data / "field/gamma_pos5_test.root")
    assert "tree nT: 100 entries" in output
    assert "no branch looks like digitiser traces" in output
    assert "digitiser:" not in output


def test_wavedump_2_records_its_sampling_period(naipsd, data, tmp_path):
    settings = _printed_settings(output := naipsd("inspect", path := data / "field/three_channels_WD2.bin"))
    assert "untriggered" in _rows(output)[0, 0][-1]  # its pickup comes at any time
    assert (settings.format, settings.sample_ns) == ("wavedump2", 8)
    assert "246 hits" in naipsd("decode", path, "-o", tmp_path / "hits.root")
    with HitFile(tmp_path / "hits.root") as file:
        assert file.record["settings"]["digitiser"]["sample_ns"] == 8


def test_inspect_parts_numbered_acquisitions_that_decode_refuses(naipsd, tmp_path):
    paths = [
        write_pixie(tmp_path / f"run_M{module}_{run}.bin", pulses(9, seed=run, board=2 + module))
        for module in (0, 1)
        for run in (1, 2)
    ]
    assert naipsd("inspect", *paths).count("format pixie16, 18 hits") == 2
    with pytest.raises(InputError, match="--check-clock"):
        naipsd("decode", *paths, "-o", tmp_path / "hits.root")
    assert not (tmp_path / "hits.root").exists()
    assert "36 hits" in naipsd("decode", *paths, "-o", tmp_path / "hits.root", "--no-check-clock")


@pytest.mark.parametrize("jitter", [0, 8, 30, 150])
def test_the_printed_pretrigger_ends_before_the_pulses(naipsd, tmp_path, jitter):
    hits = pulses(200, length=400)
    rng = np.random.default_rng(0)
    shifts = rng.integers(jitter + 1, size=200)
    for row, shift in enumerate(shifts):
        hits.waveform(row)[:] = np.roll(hits.waveform(row), shift)
    settings = _printed_settings(naipsd("inspect", write_wavedump(tmp_path / "wave0.dat", hits)))
    assert 190 <= settings.pretrigger_ns <= 2 * (100 + np.quantile(shifts, 0.25))


def test_fake_events_are_counted(naipsd, tmp_path):
    path = write_compass(tmp_path / "run.BIN", pulses(4, flags=np.array([0, 8, 8, 0])))
    assert "2 fake event(s) left out" in naipsd("decode", path, "-o", tmp_path / "hits.root")
    assert "fake events, left out: 2" in naipsd("inspect", path)
