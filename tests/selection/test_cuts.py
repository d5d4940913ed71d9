import json

import numpy as np
import pytest
import yaml
from pydantic import ValidationError

from naipsd.core.errors import DataWarning
from naipsd.core.table import join, take
from naipsd.selection.cuts import select_pair, select_whole_run
from naipsd.selection.peaks import find_peak, in_window
from naipsd.settings.cuts import PairCuts
from naipsd.settings.setup import Beam, Tagger

PERIOD_NS = 747.0
TAGGER = Tagger(channel=1, angle_deg=67.5, distance_mm=330)
pytestmark = pytest.mark.filterwarnings("error")


def toy(kind, count, crystal_cable_ns=100.0, tagger_cable_ns=120.0, neutron_ratio=0.6):
    """`kind` is 1 or 0 for recoils 20 and 40 ns apart, and -1 for accidentals."""
    rng = np.random.default_rng([kind + 1, count])
    energy_kev = rng.uniform(2, 50, count)
    charge = 10 ** rng.uniform(2, 4, count)
    crystal_ns = 20 * kind + rng.exponential(250 / (1.8 * energy_kev)) + rng.normal(0, 1, count)
    tagger_ns = 40 * kind + rng.normal(0, 2.5, count)
    is_neutron = np.full(count, kind == 1)
    if kind == -1:
        crystal_ns = rng.uniform(0, PERIOD_NS, count)
        tagger_ns = crystal_ns + rng.uniform(-1000, 1000, count)
        is_neutron = rng.random(count) < 0.3
    crystal_ns = crystal_ns + crystal_cable_ns
    tagger_ns = tagger_ns + tagger_cable_ns
    return {
        name: np.zeros(count, bool)
        for name in (
            "saturated",
            "pileup",
            "hardware_pileup",
            "tagger_saturated",
            "tagger_pileup",
            "tagger_hardware_pileup",
        )
    } | {
        "kind": np.full(count, kind),
        "energy_kev": energy_kev,
        "charge_pe": 1.8 * energy_kev,
        "asymmetry": np.zeros(count, np.float32),
        "has_sync": np.ones(count, bool),
        "tagger_count": np.ones(count, np.int16),
        "tagger_charge": charge.astype(np.float32),
        "tagger_ratio": np.where(is_neutron, neutron_ratio, 0.78) + rng.normal(0, 1 / np.sqrt(charge)),
        "tagger_delay_ns": (tagger_ns - crystal_ns).astype(np.float32),
        "crystal_time_ns": (crystal_ns % PERIOD_NS).astype(np.float32),
        "tagger_time_ns": (tagger_ns % PERIOD_NS).astype(np.float32),
    }


def pair(counts=(800, 800, 400), **setup):
    return join([toy(kind, count, **setup) for kind, count in zip((1, 0, -1), counts, strict=True)])


def select(events, tagger=TAGGER, **given):
    return select_pair(events, "LS", tagger, Beam(), PairCuts(**given), 0.5, (2, 40))


@pytest.mark.parametrize("counts", [(800, 800, 400), (120, 120, 60), (3000, 150, 300), (150, 3000, 300)])
@pytest.mark.parametrize("cables_ns", [(100, 120), (-5, 0), (735, 707), (-20, 500), (400, -20)])
def test_both_samples_are_found_whatever_the_cables(counts, cables_ns):
    events = pair(counts, crystal_cable_ns=cables_ns[0], tagger_cable_ns=cables_ns[1])
    selection = select(events)
    for kind in (1, 0):
        assert (events["kind"][selection.label == kind] == kind).mean() > 0.98
        assert (selection.label[(events["kind"] == kind) & (events["energy_kev"] < 40)] == kind).mean() > 0.8
    assert selection.details["measured_tagger_delay_ns"] == pytest.approx(40, abs=1.5)


def test_the_crystal_windows_keep_faint_events_of_both_classes_alike():
    events = pair((20_000, 20_000, 400))
    selection = select(events)
    nuclear = selection.cuts.neutron_crystal_ns
    electron = selection.cuts.gamma_crystal_ns
    assert np.subtract(nuclear, electron) == pytest.approx([19.8, 19.8], abs=0.11)
    assert 92 < electron[0] < 98
    for kind, window in ((1, nuclear), (0, electron)):
        faint = (events["kind"] == kind) & (events["energy_kev"] < 5)
        assert in_window(events["crystal_time_ns"][faint], window, PERIOD_NS).mean() > 0.985


def test_copied_cuts_give_the_same_selection_and_row_order_does_not_matter():
    events = pair(crystal_cable_ns=735, tagger_cable_ns=707)
    found = select(events)
    copied = select(events, **yaml.safe_load(json.dumps(found.cuts.model_dump())))
    np.testing.assert_array_equal(copied.label, found.label)
    assert (found.found, copied.found) == (list(PairCuts.model_fields), [])
    assert select(take(events, slice(None, None, -1))).cuts == found.cuts
    json.dumps([found.details, found.flow], allow_nan=False)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("min_charge", 2000.0),
        ("neutron_ratio", (0.5, 0.6)),
        ("gamma_ratio", (0.78, 0.9)),
        ("neutron_crystal_ns", (115.0, 128.0)),
        ("neutron_tagger_ns", (159.0, 170.0)),
        ("gamma_crystal_ns", (95.0, 108.0)),
        ("gamma_tagger_ns", (110.0, 119.0)),
    ],
)
def test_each_cut_can_be_given_alone(key, value):
    events = pair()
    found = select(events)
    given = select(events, **{key: value})
    assert getattr(given.cuts, key) == value
    assert set(PairCuts.model_fields) - set(given.found) == {key}
    for kind, other in ((1, "gamma"), (0, "neutron")):
        fraction = np.count_nonzero(given.label == kind) / np.count_nonzero(found.label == kind)
        assert 0.97 < fraction < 1.03 if key.startswith(other) else 0.2 < fraction < 0.7


def test_a_window_across_the_wrap_can_be_written_in_three_ways():
    time_ns = np.array([739.0, 741.0, 0.0, 29.0, 31.0, np.nan])
    for window in ((-7, 30), (740, 777), (740, 30)):
        assert list(in_window(time_ns, window, PERIOD_NS)) == [False, True, True, True, False, False]
    with pytest.raises(ValidationError, match="holds nothing"):
        PairCuts(gamma_tagger_ns=(5, 5))


def test_a_tagger_hit_from_another_bunch_is_rejected():
    events = pair()
    events["tagger_delay_ns"][:100] -= PERIOD_NS
    assert (select(events).label[:100] == -1).all()


def test_the_flow_counts_what_each_cut_takes():
    events = pair()
    spoilt = {
        "tagger_count": 2,
        "has_sync": False,
        "tagger_saturated": True,
        "pileup": True,
        "asymmetry": 0.5,
    }
    for index, (column, value) in enumerate(spoilt.items()):
        events[column][10 * index : 10 * index + 10] = value
    selection = select(events)
    counts = [row["events"] for row in selection.flow]
    assert counts[:6] == [2000, 1990, 1980, 1970, 1960, 1950]
    assert counts == sorted(counts, reverse=True)
    assert (selection.label[:50] == -1).all()
    assert [selection.flow[-1][kind] for kind in ("electron", "nuclear")] == list(
        np.bincount(selection.label + 1)[1:]
    )


def test_sidebands_estimate_the_accidentals():
    events = pair((1000, 1000, 100_000))
    with pytest.warns(DataWarning, match="accidental coincidences among its"):
        selection = select(events)
    for kind, name in ((1, "nuclear"), (0, "electron")):
        true = np.count_nonzero((selection.label == kind) & (events["kind"] == -1))
        assert selection.details["accidentals"][name]["events"] == pytest.approx(
            true, abs=3.5 * np.sqrt(true)
        )


@pytest.mark.parametrize(
    ("events", "tagger", "message"),
    [
        (pair((0, 0, 0)), TAGGER, "too few.*min_charge, neutron_ratio, gamma_ratio"),
        (pair(neutron_ratio=0.78), TAGGER, "one band.*min_charge, neutron_ratio, gamma_ratio"),
        (pair((0, 0, 2000)), TAGGER, "no peak in time.*gamma_tagger_ns, neutron_tagger_ns"),
        (pair((0, 800, 1000)), TAGGER, "kinematics.*set neutron_tagger_ns"),
        (
            pair(),
            TAGGER.model_copy(update={"distance_mm": 700}),
            "but one 40 ns.*distance_mm.*neutron_tagger_ns",
        ),
    ],
)
def test_a_pair_without_cuts_selects_nothing_and_names_the_keys(events, tagger, message):
    with pytest.warns(DataWarning, match=f"{message} under cuts.taggers.LS"):
        selection = select(events, tagger)
    assert selection.cuts is None
    assert (selection.label == -1).all()
    assert list(selection.passed) == list(select(pair()).passed)
    json.dumps([selection.details, selection.flow], allow_nan=False)


def test_the_named_keys_are_enough():
    far = TAGGER.model_copy(update={"distance_mm": 700})
    assert select(pair(), far, neutron_tagger_ns=(152, 168)).flow[-1]["nuclear"] > 500
    one_band = select(pair(neutron_ratio=0.78), min_charge=0, neutron_ratio=(0, 1.5), gamma_ratio=(0, 1.5))
    assert min(one_band.flow[-1][kind] for kind in ("nuclear", "electron")) > 600


def test_events_that_pass_as_both_classes_are_left_out():
    both = {
        "gamma_ratio": (0, 2),
        "neutron_ratio": (0, 2),
        "gamma_tagger_ns": (110, 170),
        "neutron_tagger_ns": (150, 170),
    }
    events = pair()
    with pytest.warns(DataWarning) as caught:
        label = select(events, **both).label
    assert "both classes" in str(caught[0].message)
    assert (label[events["kind"] == 1] == -1).all()


@pytest.mark.parametrize("label", [0, 1])
def test_a_whole_run_has_only_the_crystal_cuts(label):
    events = {
        "energy_kev": np.array([2, 40, 10, 10, 10.0]),
        "asymmetry": np.array([0, 0, 0.6, 0, 0]),
        "saturated": np.arange(5) == 3,
        "pileup": np.arange(5) == 4,
        "hardware_pileup": np.zeros(5, bool),
    }
    selection = select_whole_run(events, label, 0.5, (2, 40))
    assert list(selection.label) == [label, -1, -1, -1, -1]
    assert list(selection.label_at_any_energy) == [label, label, -1, -1, -1]
    assert [row["events"] for row in selection.flow] == [5, 4, 3, 2, 2, 1]


def flagged_run(flag_fractions, confirmed_fraction, choice):
    rng = np.random.default_rng(1)
    labels = np.arange(4000) % 2
    flagged = rng.random(4000) < np.array(flag_fractions)[labels]
    events = {
        "energy_kev": np.full(4000, 10.0),
        "asymmetry": np.zeros(4000),
        "saturated": np.zeros(4000, bool),
        "pileup": flagged & (rng.random(4000) < confirmed_fraction),
        "hardware_pileup": flagged,
    }
    selection = select_whole_run(events, labels, 0.5, (2, 40), choice)
    before, after = selection.flow[-3:-1]
    assert after["cut"] == "hardware_pileup"
    unseen = [np.sum(flagged & ~events["pileup"] & (labels == label)) for label in (0, 1)]
    return [before[kind] - after[kind] for kind in ("electron", "nuclear")], unseen


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("flag_fractions", "confirmed_fraction", "choice", "cut"),
    [
        ((0.02, 0.02), 0.7, "auto", True),
        ((0.02, 0.02), 0.7, False, False),
        ((0.9, 0.7), 0.01, "auto", False),
        ((0.06, 0.01), 0.01, "auto", False),
        ((0.02, 0.02), 0, True, True),
    ],
)
def test_the_hardware_flag_cuts_only_where_traces_bear_it_out(
    flag_fractions, confirmed_fraction, choice, cut
):
    taken, unseen = flagged_run(flag_fractions, confirmed_fraction, choice)
    assert taken == (unseen if cut else [0, 0])


def test_a_forced_flag_that_takes_more_of_one_class_is_reported():
    with pytest.warns(DataWarning, match="hardware_pileup: false"):
        flagged_run((0.3, 0.1), 0, True)


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ((130, 110), "gamma_tagger_ns gives the earlier time first"),
        ((300, 300.01), "gives no electron recoils"),
    ],
)
def test_a_mistyped_window_is_reported(window, message):
    with pytest.warns(DataWarning, match=message):
        select(pair(), gamma_tagger_ns=window, neutron_tagger_ns=(152, 168))


def test_the_windows_of_broad_peaks_end_between_them():
    events = pair((150, 150, 50))
    blur_ns = np.random.default_rng(0).normal(0, 8, 350)
    for column in ("crystal_time_ns", "tagger_time_ns"):
        events[column] = (events[column] + blur_ns) % PERIOD_NS
    cuts = select(events).cuts
    assert cuts.gamma_tagger_ns[1] == pytest.approx(cuts.neutron_tagger_ns[0], abs=0.2)
    assert cuts.gamma_tagger_ns[1] == pytest.approx(140, abs=3)


@pytest.mark.parametrize("seed", range(5))
def test_a_close_neighbour_does_not_widen_a_peak(seed):
    time_ns = np.random.default_rng(seed).normal(np.repeat([730, 762], 120), 5.5) % PERIOD_NS
    assert find_peak(time_ns, PERIOD_NS).sigma_ns == pytest.approx(5.5, rel=0.25)
