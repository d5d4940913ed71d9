"""A change schedules exactly the jobs that it bears on, as Snakemake's own dry run lists them."""

import ast
import re
import shutil
import tempfile
from fnmatch import fnmatch
from pathlib import Path

import pytest
import yaml
from workflows import (
    CHECKOUT,
    SMALL_CONFIG,
    SMALL_RUNS,
    assert_same_numbers,
    changed_config,
    copy_checkout,
    copy_run,
    run_jobs,
    run_workflow,
    scheduled_jobs,
    session_of,
)

from naipsd.settings.config import Config
from naipsd.workflow.fingerprints import bare_code
from naipsd.workflow.records import read_record

REPORT = ["report"]
TALLY = ["tally/search", "check_runs", "nuclear_fraction", "draw/search", *REPORT]
APPLY = ["apply/search", *TALLY]
TABLES = ["evaluate", "model", "efficiency", "draw/discrimination", "draw/summary", *APPLY]
TRAINED = ["match_conditions", *TABLES]
RESULTS = ["histograms", "draw/pulses", *TRAINED]
AFTER_LLR = ["score/*", "scan_angles/*", "train/*", *RESULTS]
METHODS = ["gather/*", "fit_pdfs/*", "train_pooled/photon", "train_filter", *AFTER_LLR]
QUENCHING = ["quenching", "draw/quenching", *REPORT]
COLLECTED = ["list_selected/*", "collect/*", "compare_conditions"]
AFTER_CUTS = ["tabulate_cuts", *COLLECTED, "draw/selection", *QUENCHING, *METHODS]
CUTS = ["cut/*", *AFTER_CUTS]
CALIBRATION = ["calibrate", "draw/calibration", *CUTS]
BEAM_EVENTS = ["events/007", "events/beam.2-b", *CUTS]
FEATURES = ["features/*", "events/*", *CALIBRATION]
MONITORED = ["monitor/*", "draw/conditions", *FEATURES]
ONE_CUT = {"cuts": {"taggers": {"LS.b-1": {"min_charge": 2500}}}}

CHANGES = {
    "one pair's cut": (ONE_CUT, ["cut/LS.b-1", *AFTER_CUTS]),
    "asymmetry": ({"cuts": {"max_asymmetry": 0.6}}, CUTS),
    "pile-up flag": ({"cuts": {"hardware_pileup": False}}, CUTS),
    "anchor": ({"calibration": {"anchor_kev": 59.5}}, CALIBRATION),
    "a tagger's angle": ({"channels": {"taggers": {"010": {"angle_deg": 51}}}}, ["cut/010", *AFTER_CUTS]),
    "beam energy": ({"beam": {"proton_energy_mev": 3.01}}, CUTS),
    "beam period": ({"beam": {"period_ns": 747.001}}, BEAM_EVENTS),
    "tagger window": ({"coincidence": {"tagger_window_ns": 900}}, BEAM_EVENTS),
    "fast gate": (
        {"integration": {"fast_gate_ns": 12}},
        ["features/007/0", "features/beam.2-b/0", *BEAM_EVENTS],
    ),
    "crystal integration": ({"integration": {"widen_samples": 3}}, FEATURES),
    "pretrigger": ({"digitiser": {"pretrigger_ns": 150}}, ["photoelectron", "survey/*", *MONITORED]),
    "gain": ({"calibration": {"follow_gain": False}}, MONITORED),
    "firmware": ({"digitiser": {"firmware": 40000}}, ["*"]),
    "compression": ({"performance": {"compression": "lz4"}}, ["*"]),
    "chunk size": ({"performance": {"chunk_mb": 1}}, []),
    "non-proportionality": ({"calibration": {"non_proportionality": False}}, CALIBRATION),
    "suppression": ({"waveforms": {"noise_sigma": 4}}, ["gather/*", "fit_pdfs/*", *AFTER_LLR]),
    "window": ({"waveforms": {"window_ns": 900}}, METHODS),
    "folds": ({"folds": {"seed": 5}}, METHODS),
    "least events": ({"min_events_per_class": 25}, ["gather/*", "fit_pdfs/*", *AFTER_LLR]),
    "an inner bin edge": (
        {"energy_bins_kev": [4, 13, 24, 40]},
        ["*/4-13", "*/4-13/*", "*/13-24", "*/13-24/*", *RESULTS],
    ),
    "an outer bin edge": ({"energy_bins_kev": [4, 12, 24, 38]}, ["*/24-38", "*/24-38/*", *RESULTS]),
    "histograms of amplitudes": ({"llr": {"histogram_bins": 30}}, ["fit_pdfs/*", *AFTER_LLR]),
    "prior": ({"llr": {"nuclear_prior": 0.4}}, AFTER_LLR),
    "angle step": ({"lc": {"step_deg": 0.5}}, ["scan_angles/*", *TRAINED]),
    "templates": ({"photon": {"time_knots": 7}}, ["train_pooled/photon", "train/*", *TRAINED]),
    "svm": ({"svm": {"penalty": 0.3}}, ["train/*/svm", *TRAINED]),
    "bdt": ({"bdt": {"trees": 33}}, ["train/*/bdt", *TRAINED]),
    "a method that is not run": ({"cnn": {"filters": 9}}, []),
    "fewer methods": ({"methods": ["lc", "bdt"]}, TRAINED),
    "working points": ({"evaluation": {"acceptances": [0.8]}}, TABLES),
    "noise filter": ({"search": {"acceptance": 0.9}}, ["train_filter", "model", "efficiency", *APPLY]),
    "line": ({"search": {"line_kev": 49}}, ["survey/*", "monitor/search", "draw/conditions", *APPLY]),
    "hold-off": ({"search": {"hold_off_ms": 5}}, TALLY),
    "mass": ({"search": {"mass_kg": 5}}, ["rates", "draw/search", *REPORT]),
    "plots": ({"plots": {"dpi": 80}}, ["draw/*", *REPORT]),
    "the target's thickness": ({"quenching": {"target_loss_kev": 50}}, QUENCHING),
    "the optional limits": ({"sensitivity": {"years": 10}}, []),
    "the optional projection": ({"brighter": {"light_yield_pe_per_kev": 9}}, []),
}
EDITS = {
    "src/naipsd/pulses/features.py": ["survey/*", *MONITORED],
    "src/naipsd/selection/bands.py": CUTS,
    "src/naipsd/discriminants/bdt.py": ["train/*/bdt", *TRAINED],
    "src/naipsd/plots/style.py": ["draw/*", *REPORT],
    "resources/non_proportionality.yaml": ["monitor/search", "draw/conditions", *CALIBRATION],
    "src/naipsd/formats/xia/pixie16.py": ["*"],
    "src/naipsd/formats/caen/compass.py": [],  # a reader that is not in use
    "src/naipsd/version.py": [],
}


def matching(config, patterns):
    with tempfile.TemporaryDirectory() as folder, session_of(Path(folder), config) as session:
        names = set(session.jobs.up_to(session.targets))
    assert [pattern for pattern in patterns if not any(fnmatch(name, pattern) for name in names)] == []
    return {name for name in names if any(fnmatch(name, pattern) for pattern in patterns)}


@pytest.fixture(scope="module")
def finished(small_run, tmp_path_factory):
    """Shared by the dry runs, which also shows that one leaves nothing behind to mislead the next."""
    return copy_run(small_run, tmp_path_factory.mktemp("reruns") / "out")


def test_the_table_covers_every_group_of_settings():
    untested = set(Config.model_fields) - {key for changes, _ in CHANGES.values() for key in changes}
    assert untested == {"runs", "model", "simulated", "simulation", "check_raw_files"}


@pytest.mark.parametrize("change", CHANGES)
def test_a_setting_reruns_what_uses_it(small_campaign, finished, tmp_path, change):
    changes, patterns = CHANGES[change]
    config = changed_config(small_campaign, tmp_path, changes)
    assert scheduled_jobs(config, finished) == matching(config, patterns)


def test_a_new_run_decodes_only_that_run(small_campaign, finished, tmp_path):
    config = changed_config(small_campaign, tmp_path, {}, SMALL_RUNS | {"late": ("beam", "")})
    assert scheduled_jobs(config, finished) == matching(
        config, ["decode/late/0", "monitor/late", "draw/conditions", "features/late/0", "events/late", *CUTS]
    )


def test_order_comments_and_spelt_out_defaults_rerun_no_analysis(small_campaign, finished, tmp_path):
    def reverse(value):
        return {key: reverse(value[key]) for key in reversed(value)} if isinstance(value, dict) else value

    config = changed_config(small_campaign, tmp_path, {}, dict(reversed(SMALL_RUNS.items())))
    text = (
        yaml.safe_dump(reverse(SMALL_CONFIG), sort_keys=False) + "# a comment\ncuts: {max_asymmetry: 5e-1}\n"
    )
    config.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert scheduled_jobs(config, finished) == {"draw/conditions", "report"}  # they show the sheet's order


@pytest.mark.parametrize("edited", EDITS)
def test_edited_code_reruns_the_stages_that_use_it(small_campaign, finished, tmp_path, edited):
    variables = copy_checkout(tmp_path)
    with (tmp_path / edited).open("a") as file:
        file.write("edited = 1\n" if edited.endswith(".py") else "# edited\n")
    config = small_campaign / "config.yaml"
    assert scheduled_jobs(config, finished, env=variables) == matching(config, EDITS[edited])


def test_edited_comments_and_docstrings_rerun_nothing(small_campaign, finished, tmp_path):
    variables = copy_checkout(tmp_path)
    for path in [*(tmp_path / "src").rglob("*.py"), *(tmp_path / "workflow").rglob("*.py")]:
        text = path.read_text().replace('"""', '"""Edited.\n', 1).replace("\ndef ", "\n# edited\ndef ")
        path.write_text(f"# edited\n{text}\n\n# edited")
    assert scheduled_jobs(small_campaign / "config.yaml", finished, env=variables) == set()


def test_a_digest_leaves_out_nothing_but_comments_and_docstrings():
    """Against Python's own parser, on all of our source."""

    def statements(text):
        lines = ast.unparse(WithoutDocstrings().visit(ast.parse(text))).splitlines()
        return [line for line in lines if line.strip()]

    class WithoutDocstrings(ast.NodeTransformer):
        def visit_Expr(self, node):
            is_text = isinstance(node.value, ast.Constant) and isinstance(node.value.value, str)
            return None if is_text else node

    tricky = 'a = "# kept"  # gone\nb = """\n\n# kept\n"""\nc = \'\\\'#\' # gone\n'
    assert "gone" not in bare_code(tricky, ast.parse(tricky))
    for text in [tricky, *(path.read_text() for path in (CHECKOUT / "src").rglob("*.py"))]:
        # A body that was only a docstring needs a statement in its place.
        lone_docstring = r'(?m)^( *)((?:class|def) .*:)\n\1    """'
        text = re.sub(lone_docstring, r'\1\2\n\1    pass\n\1    """', text)
        assert statements(bare_code(text, ast.parse(text))) == statements(text)


def test_a_stale_result_is_seen_without_snakemakes_own_records(small_campaign, small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    shutil.rmtree(out / ".snakemake")
    config = changed_config(small_campaign, tmp_path, ONE_CUT)
    assert scheduled_jobs(config, out) == matching(config, ["cut/LS.b-1", *AFTER_CUTS])
    assert scheduled_jobs(small_campaign / "config.yaml", out) == set()


def test_a_partial_rerun_equals_a_run_from_scratch(small_run, thin_run, tmp_path):
    assert read_record("decode/am/0", thin_run) == read_record("decode/am/0", small_run)
    assert_same_numbers(thin_run, run_jobs(thin_run / "config.yaml", tmp_path, ["apply", "tabulate_cuts"]))


def test_a_run_that_stops_early_does_not_print_the_old_table(small_campaign, small_run, tmp_path):
    out = copy_run(small_run, tmp_path / "out")
    config = changed_config(small_campaign, tmp_path, ONE_CUT)
    assert "AUC held out" not in run_workflow(config, out, "--until", "cut").stdout
    assert scheduled_jobs(config, out) == matching(config, AFTER_CUTS)
