"""From raw files to the two samples, against the truth of two simulators."""

import numpy as np
import pytest
import yaml
from selection_chain import Apparatus, quality, with_truth

from naipsd.core.table import join, take
from naipsd.settings.simulation import Simulation
from naipsd.simulation.campaign import simulate_run

pytestmark = pytest.mark.filterwarnings("error::naipsd.core.errors.DataWarning")


def events_of(apparatus, paths, truth_path, run):
    hits = apparatus.read(paths)
    return with_truth(apparatus.events(apparatus.features(hits, apparatus.response(hits))), truth_path, run)


def assert_good(apparatus, events, recoils, least_kept):
    nuclear_purity, electron_purity, kept = quality(events, apparatus.labels(events), recoils)
    assert min(nuclear_purity, electron_purity) >= 0.98
    assert kept >= least_kept


@pytest.fixture(scope="module")
def campaign(data):
    folder = data / "campaign"
    apparatus = Apparatus.of(yaml.safe_load((folder / "config.yaml").read_text()))
    runs = [
        events_of(apparatus, folder.glob(f"raw/{run}-*"), folder / "truth.csv", run)
        for run in ("beam01", "beam02")
    ]
    return apparatus, join([events for events, _ in runs]), sum(recoils for _, recoils in runs)


def test_the_independent_campaign(campaign):
    assert_good(*campaign, least_kept=0.7)


@pytest.mark.parametrize("part", range(6))
def test_the_independent_campaign_with_300_events_per_pair(campaign, part):
    apparatus, events, _ = campaign
    events = take(events, slice(part, None, 6))
    recoils = np.count_nonzero(
        (events["kind"] == "elastic") & (events["true_kev"] >= 5) & (events["true_kev"] < 30)
    )
    assert_good(apparatus, events, recoils, least_kept=0.6)


@pytest.mark.parametrize(
    ("digitiser", "simulation"),
    [
        (
            {"polarity": "negative", "pretrigger_ns": 160},
            {
                "crystal": {
                    "light_yield_pe_per_kev": 6,
                    "trace_ns": 1200,
                    "photoelectron_height_adc": [18, 27],
                    "delay_ns": [12, -7],
                },
                "taggers": {"photoelectron_height_adc": 3},
                "monitor_delay_ns": 45,
                "drift_ns": 25,
            },
        ),
        (
            {},
            {
                "crystal": {"light_yield_pe_per_kev": 1.2},
                "taggers": {"light_yield_pe_per_kev": 0.6, "delay_spread_ns": 200},
            },
        ),
    ],
)
def test_other_simulated_experiments(tmp_path, digitiser, simulation):
    taggers = {
        f"T{index}": {"board": 5, "channel": index, "angle_deg": angle_deg, "distance_mm": distance_mm}
        for index, (angle_deg, distance_mm) in enumerate([(45, 600), (80, 300), (-120, 200)])
    }
    channels = {
        "crystal": {"top": {"board": 3, "channel": 14}, "bottom": {"board": 5, "channel": 9}},
        "taggers": taggers,
        "beam_sync": {"board": 3, "channel": 0},
        "phase_monitor": {"board": 3, "channel": 1},
    }
    apparatus = Apparatus.of({"digitiser": digitiser, "channels": channels, "beam": {}})
    raw = [tmp_path / "run.bin"]
    truth = tmp_path / "truth.csv"
    settings = Simulation(beam_events=1100, **simulation)
    simulate_run(
        "run", "beam", None, settings, apparatus.digitiser, apparatus.channels, apparatus.beam, raw, truth
    )
    assert_good(apparatus, *events_of(apparatus, raw, truth, "run"), least_kept=0.6)
