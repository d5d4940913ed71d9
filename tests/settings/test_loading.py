"""The configuration and run sheet, as people save them and as they get them wrong."""

import pytest

from naipsd.core.errors import InputError
from naipsd.settings.load import load_analysis
from naipsd.settings.views import plain, restricted

CONFIG = """\
channels:
  crystal:
    010: {board: 2, channel: 0}
cuts:
  max_asymmetry: 0.25
energy_bins_kev: [2, 5.5, 40]
"""
SHEET = [
    ["run", "kind", "source", "files"],
    ["007", "nr", "", "raw data/n-*.bin"],
    ["g.1-a", "er", "", "raw data/g.bin"],
    ["cs", "calibration", "Cs-137", "raw data/cs.bin"],
]


def table(rows=SHEET, separator="\t"):
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.fixture
def load(tmp_path):
    folder = tmp_path / "my [1] analysis"
    (folder / "raw data").mkdir(parents=True)
    for name in ("n-9", "n-10", "g", "cs"):
        (folder / "raw data" / f"{name}.bin").write_bytes(b"1234")

    def load(config=CONFIG, sheet=None, encoding="utf-8", **overrides):
        (folder / "config.yaml").write_bytes(config.encode(encoding))
        (folder / "runs.tsv").write_bytes((sheet or table()).encode(encoding))
        return load_analysis([folder / "config.yaml"], overrides)

    return load


def test_values_names_and_files(load):
    analysis = load()
    assert list(analysis.config.channels.crystal) == ["010"]
    assert analysis.config.energy_bins_kev == [2, 5.5, 40]
    assert [(run.run, run.kind, run.source, len(run.files)) for run in analysis.runs] == [
        ("007", "nr", None, 2),
        ("g.1-a", "er", None, 1),
        ("cs", "calibration", "Cs-137", 1),
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r", " \t\n"])
def test_encodings_and_line_ends(load, encoding, line_end):
    assert load(CONFIG.replace("\n", line_end), table().replace("\n", line_end), encoding) == load()


@pytest.mark.parametrize(
    "sheet",
    [
        table(separator=","),
        table(separator=" ; "),
        "Runs of March, by kind; draft\n\n" + table(separator=";") + ";;;\n\n",
        "sep=;\n" + table(separator=";"),
        table([[f'"{cell}"' for cell in row] for row in SHEET], ","),
        table([[name.upper() for name in SHEET[0]], *SHEET[1:]]).replace("calibration", "Calibration"),
        table([row[::-1] for row in SHEET]),
        table([[*row, note] for row, note in zip(SHEET, ["Notes", "a, b", "", "c"], strict=True)]),
        table().replace("Cs-137", "137Cs"),
        table().replace("Cs-137", "cs137"),
        table().replace("data/", "data\\"),
        table().replace("n-*.bin", "n-9.bin; raw data/n-10.bin"),
    ],
)
def test_sheets_as_people_save_them(load, sheet):
    assert load(sheet=sheet) == load()


@pytest.mark.parametrize("typed", ["0,25", "25e-2", '"0.25"', ".25"])
def test_numbers_as_people_type_them(load, typed):
    assert load(CONFIG.replace("0.25", typed)) == load()


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ("metods: [llr]", "line 7: metods: unknown setting; did you mean 'methods'"),
        ("max_asymmetry: 1", "did you mean 'cuts.max_asymmetry'"),
        ("beam: {perod_ns: }", "beam.perod_ns: unknown setting; did you mean 'period_ns'"),
        ("methods: [foton]", "unknown method 'foton'; did you mean 'photon'"),
        ("digitiser: {polarity: negativ}", "did you mean 'negative'"),
        ("digitiser: 5", "digitiser: should hold 'key: value' lines"),
        ("beam:\n  period_ns: 1,500", "line 8: beam.period_ns: '1,500' could be a decimal or a thousand"),
        ("beam: {period_ns: .nan}", "beam.period_ns"),
        ("cuts: {}", "line 7: cuts: was already set on line 4"),
        ("beam:\n\tperiod_ns: 5", "line 8: not valid YAML: indent with spaces"),
        ("model: nothing.root", "model: no such file"),
        ("runs: other.tsv", "other.tsv: no such file"),
        ("simulation:", "files: must be empty"),
        ("a: " + "[" * 5000, "nested more than the limit"),
        ("a: &a [*a]", "nested more than the limit"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(12)),
            "more than the limit of 100000",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_configuration_is_named(load, added, words):
    with pytest.raises(InputError) as error:
        load(CONFIG + added)
    assert words in str(error.value)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("source", "sorce", "line 1: unknown column 'sorce'; did you mean 'source'"),
        ("g.1-a", "007", "line 3: run: '007' is already on line 2"),
        ("g.1-a", "a b;$(x)", "line 3: run: the name"),
        ("g.1-a", "../g", "line 3: run: the name"),
        ("Cs-137", "Cs-134", "line 4: source: 'Cs-134' is not a known source"),
        ("Cs-137", "", "line 4: source: a calibration run needs its source"),
        ("g.bin", "n-9.bin", "n-9.bin is also in run 007"),
        ("/g.bin", "", "is a folder"),
        ("g.bin", "g.bin\textra", "line 3: has a cell with no column above it"),
        ("\ter\t", "\tnr\t", "has no run of kind er or beam"),
        ("\ter\t", "\tbeam\t", "channels.taggers: is missing"),
        ("\tcalibration\t", "\tuntagged\t", "no energy scale"),
        ("\t", " ", "no header row"),
    ],
)
def test_a_wrong_run_sheet_is_named(load, old, new, words):
    with pytest.raises(InputError) as error:
        load(sheet=table().replace(old, new))
    assert words in str(error.value)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"energy_bins_kev": list(range(1000))}, "--config: energy_bins_kev: .*at most 201"),
        ({"energy_bins_kev": [2, 5, 5]}, "edges must rise"),
        ({"cuts": {"taggers": {"LS9": {"min_charge": "5"}}}}, "cuts.taggers.LS9: is not in channels.taggers"),
        ({"cuts": {"energy_kev": ["3", "40"]}}, "must cover the energy bins"),
        ({"channels": {"beam_sync": {"board": 2, "channel": 0}}}, "are both board 2, channel 0"),
        (
            {
                "channels": {
                    "taggers": {f"t{n}": {"channel": n, "angle_deg": 1, "distance_mm": 1} for n in range(300)}
                }
            },
            "channels.taggers: .*at most 256",
        ),
    ],
)
def test_limits_and_contradictions(load, overrides, words):
    with pytest.raises(InputError, match=words):
        load(**overrides)


def test_a_job_can_read_only_the_settings_that_it_declared(load):
    config = load().config
    view = restricted(config, ["cuts.max_asymmetry", "channels.crystal.*.board"])
    assert plain(view) == {"channels": {"crystal": {"010": {"board": 2}}}, "cuts": {"max_asymmetry": 0.25}}
    for owner, undeclared in (
        (view, "beam"),
        (view.cuts, "energy_kev"),
        (view.channels.crystal["010"], "polarity"),
    ):
        with pytest.raises(AttributeError):
            getattr(owner, undeclared)
    assert config == load().config
