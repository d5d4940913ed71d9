import numpy as np
import pytest
from selection_chain import blocks_of

from naipsd.core.errors import DataWarning, InputError
from naipsd.core.hits import Hits
from naipsd.core.ragged import offsets_of
from naipsd.core.table import join
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse, PmtResponse, Readout
from naipsd.selection import traces as traces_module
from naipsd.selection.clusters import arrival_timestamp
from naipsd.selection.events import build_events
from naipsd.selection.hit_features import hit_features
from naipsd.selection.stream import TimedBlock
from naipsd.selection.traces import crystal_events, pack_traces
from naipsd.settings.pulses import Coincidence, Integration
from naipsd.settings.setup import Channels, Digitiser

START_NS = 2**60 + 1  # far beyond what a float64 holds exactly
PERIOD_NS = 747.0
DIGITISER = Digitiser()
PMT_A = 4
PMT_B = 1
TAGGER_X = 7
TAGGER_Y = 2
SYNC = 9
UNUSED = 12


def channels_with(**tagger):
    place = {"angle_deg": 40, "distance_mm": 300}
    return Channels(
        crystal={"B": {"channel": PMT_B}, "A": {"channel": PMT_A}},
        taggers={"Y": {"channel": TAGGER_Y, **place}, "X": {"channel": TAGGER_X, **place, **tagger}},
        beam_sync={"channel": SYNC},
    )


CHANNELS = channels_with()
RESPONSE = CrystalResponse(
    2.0,
    100.0,
    tuple(
        PmtResponse(
            name, Readout.of(CHANNELS.crystal[name], DIGITISER), 1.0, delay_ns, 20.0, 50.0, 0.3, (1.0,)
        )
        for name, delay_ns in (("A", 0.0), ("B", 4.0))
    ),
)


def make_hits(time_ns, channel, height=100, **columns):
    """Each trace's pulse crosses 30% of its height at the hit's time."""
    traces = []
    for number, peak in zip(channel, np.broadcast_to(height, len(channel)), strict=True):
        trace = np.full(0 if number == SYNC else 80 + 2 * number, 400, np.uint16)
        trace[50:54] += (np.array([0.3, 1, 0.5, 0.2]) * peak).round().astype(np.uint16)[: len(trace)]
        traces.append(trace)
    offsets = offsets_of(np.array([len(trace) for trace in traces]))
    timestamp_ns = START_NS + np.asarray(time_ns)
    return Hits.from_columns(
        offsets, np.concatenate(traces), timestamp_ns=timestamp_ns, channel=channel, **columns
    )


def features_of(hits, channels=CHANNELS):
    table = hit_features(hits, channels, DIGITISER, RESPONSE, Integration())
    return table | {"part": np.zeros(len(table["entry"]), np.int32)}


def events_of(hits, block_size=10**6, channels=CHANNELS, period_ns=PERIOD_NS):
    blocks = blocks_of(features_of(hits, channels), block_size)
    return join(list(build_events(blocks, channels, Coincidence(), period_ns, None)))


@pytest.fixture(scope="module")
def crowded():
    """Bursts, over a second, in which the windows of events run into each other."""
    rng = np.random.default_rng(3)
    bursts_ns = 25_000_000 * np.arange(40)
    time_ns = np.append(rng.choice(bursts_ns, 1200) + rng.integers(0, 11_000, 1200), bursts_ns + 5500)
    channel = np.append(rng.choice([PMT_A, PMT_B, TAGGER_X, TAGGER_Y, UNUSED], 1200), [SYNC] * 40)
    order = np.argsort(time_ns + rng.integers(0, 60_000_000, 1240))
    return make_hits(
        time_ns[order], channel[order], rng.integers(50, 900, 1240), fine_ns=rng.uniform(0, 8, 1240)
    )


def test_one_coincidence_in_full():
    hits = make_hits([30, 1000, 24, 65, 0], [PMT_A, SYNC, PMT_B, TAGGER_Y, UNUSED], [100, 0, 300, 200, 9])
    event = {name: column[0].tolist() for name, column in events_of(hits).items()}
    assert event.pop("entry") == [0, 2]
    assert event.pop("part") == [0, 0]
    assert event.pop("timestamp_ns") == START_NS + 20
    assert event == pytest.approx(
        {
            "charge_pe": 16,
            "asymmetry": 0.5,
            "saturated": False,
            "pileup": False,
            "tagger": 1,
            "tagger_count": 1,
            "tagger_charge": 370,
            "tagger_ratio": 1,
            "tagger_saturated": False,
            "tagger_pileup": False,
            "hardware_pileup": False,
            "tagger_hardware_pileup": False,
            "tagger_delay_ns": 45,
            "has_sync": True,
            "crystal_time_ns": (20 - 1000) % PERIOD_NS,
            "tagger_time_ns": (65 - 1000) % PERIOD_NS,
        }
    )


def test_flags_of_repeats_hardware_and_several_taggers():
    time_ns = [0, 900, 10_000, 10_300, 9950, 20_000, 20_010, 20_500, 30_000]
    channel = [PMT_A, PMT_A, PMT_B, TAGGER_X, TAGGER_Y, PMT_A, TAGGER_X, TAGGER_X, PMT_A]
    last = np.arange(9) == 8
    with pytest.warns(DataWarning, match="beam_sync: 2 of 2 coincidences"):
        events = events_of(make_hits(time_ns, channel, pileup=last, out_of_range=last))
    assert list(events["pileup"]) == [True, False, False, False]
    assert list(events["hardware_pileup"]) == [False, False, False, True]
    assert list(events["saturated"]) == [False, False, False, True]
    assert list(events["tagger"]) == [-1, 1, 0, -1]
    assert list(events["tagger_count"]) == [0, 2, 1, 0]
    assert list(events["tagger_pileup"]) == [False, False, True, False]
    assert events["entry"].tolist() == [[0, -1], [-1, 2], [5, -1], [8, -1]]
    assert not events["has_sync"].any()


def test_a_blank_tagger_trace_is_no_hit():
    events = events_of(make_hits([0, 5, 5, 5], [PMT_A, TAGGER_X, TAGGER_Y, SYNC], [100, 0, 100, 0]))
    assert (events["tagger"][0], events["tagger_count"][0]) == (1, 1)


def test_events_match_a_plain_search(crowded):
    groups = []
    for hit in np.lexsort((crowded.fine_ns, crowded.timestamp_ns)):
        if crowded.channel[hit] in (PMT_A, PMT_B):
            if not groups or crowded.timestamp_ns[hit] - crowded.timestamp_ns[groups[-1][0]] > 1500:
                groups.append([])
            groups[-1].append(hit)
    expected = [
        [next((hit for hit in group if crowded.channel[hit] == pmt), -1) for pmt in (PMT_A, PMT_B)]
        for group in groups
    ]
    events = events_of(crowded, 50)
    assert events["entry"].tolist() == expected
    assert (np.diff(events["timestamp_ns"]) > 0).all()
    apart_ns = crowded.timestamp_ns - events["timestamp_ns"][:, None]
    near = (apart_ns >= -1000) & (apart_ns < 1000)
    taggers = sum(
        (near & (crowded.channel == tagger)).any(axis=1).astype(int) for tagger in (TAGGER_X, TAGGER_Y)
    )
    np.testing.assert_array_equal(events["tagger_count"], taggers)


@pytest.mark.parametrize("block_size", [3, 97])
@pytest.mark.parametrize("order", ["file", "time", "module"])
def test_blocks_and_file_order_do_not_matter(crowded, order, block_size):
    keys = {"file": np.arange(len(crowded)), "time": crowded.timestamp_ns, "module": crowded.channel}
    rows = np.argsort(keys[order], kind="stable")
    expected = events_of(crowded)
    events = events_of(crowded[rows], block_size)
    events["entry"] = np.where(events["entry"] >= 0, rows[events["entry"]], -1)
    np.testing.assert_equal(events, expected)


@pytest.mark.parametrize("block_size", [7, 10**6])
def test_events_from_hits_are_the_same_events(crowded, block_size, monkeypatch):
    monkeypatch.setattr(traces_module, "_CHUNK_SAMPLES", 2000)
    table = events_of(crowded, period_ns=None)
    chunks = list(crystal_events(blocks_of(crowded, block_size), CHANNELS.crystal, DIGITISER, Coincidence()))
    assert max(chunk.traces.raw.size for chunk in chunks) <= 2000
    fetched = [pack_traces(crowded, table["entry"], [100.0, 100.0])]
    for pieces in ([(chunk.timestamp_ns, chunk.traces) for chunk in chunks], fetched):
        measured = [(origin_ns, measure(traces, RESPONSE, Integration())) for origin_ns, traces in pieces]
        timestamps = [arrival_timestamp(origin_ns, one.arrival_ns) for origin_ns, one in measured]
        charges = [one.charge_pe.sum(axis=1) for _, one in measured]
        np.testing.assert_array_equal(np.concatenate(timestamps), table["timestamp_ns"])
        np.testing.assert_allclose(np.concatenate(charges), table["charge_pe"], rtol=1e-6)
    np.testing.assert_array_equal(np.concatenate([chunk.pileup for chunk in chunks]), table["pileup"])


def test_packed_traces_are_the_samples_padded_with_zeros(crowded):
    short, long = (np.flatnonzero(crowded.channel == pmt)[0] for pmt in (PMT_B, PMT_A))
    _, traces = pack_traces(crowded, np.array([[long, -1], [-1, short]]), [100.0, 60.0])
    assert traces.length.tolist() == [[88, 0], [0, 82]]
    np.testing.assert_array_equal(traces.raw[1, 1], np.append(crowded.waveform(short), np.zeros(6)))
    assert not traces.raw[0, 1].any()
    assert crowded.fine_ns[short] > 0
    assert traces.start_ns[1, 1] == -60  # a trace is locked to the clock, whatever the CFD says


def test_events_are_released_before_later_blocks_are_loaded(crowded):
    loaded = []
    blocks = [
        TimedBlock(block.first_ns, block.last_ns, lambda block=block: loaded.append(1) or block.load())
        for block in blocks_of(features_of(crowded), 50)
    ]
    sizes = [
        (len(loaded), len(table["tagger"]))
        for table in build_events(blocks, CHANNELS, Coincidence(), PERIOD_NS, None)
    ]
    assert sizes[0][0] <= 4
    assert max(size for _, size in sizes) < sum(size for _, size in sizes) / 5


def test_nothing_in_gives_the_same_columns(crowded):
    def kinds(table):
        return {name: (column.dtype, column.shape[1:]) for name, column in table.items()}

    assert kinds(features_of(Hits.empty())) == kinds(features_of(crowded))
    (empty,) = build_events([], CHANNELS, Coincidence(), PERIOD_NS, None)
    assert kinds(empty) == kinds(events_of(crowded))
    assert list(crystal_events([], CHANNELS.crystal, DIGITISER, Coincidence())) == []


def test_one_pmt_has_no_asymmetry(crowded):
    channels = Channels(crystal={"A": CHANNELS.crystal["A"]})
    (events,) = build_events(blocks_of(features_of(crowded), 10**6), channels, Coincidence(), None, None)
    assert events["entry"].shape[1] == 1
    assert len(events["asymmetry"]) and not events["asymmetry"].any()


@pytest.mark.parametrize("block_size", [5, 10**6])
@pytest.mark.parametrize(
    ("mistake", "message"),
    [({"polarity": "negative"}, "X.polarity"), ({"pretrigger_ns": 180}, "X.pretrigger_ns")],
)
def test_a_tagger_that_contradicts_its_settings_is_named(crowded, mistake, message, block_size):
    with pytest.raises(InputError, match=f"channels.taggers.{message}"):
        events_of(crowded, block_size, channels_with(**mistake))


def test_a_channel_without_traces_is_named(crowded):
    channels = Channels(crystal={"A": {"channel": PMT_A}, "B": {"channel": SYNC}})
    with pytest.raises(InputError, match=r"channels\.crystal\.B: .* without a trace"):
        features_of(crowded, channels)
    with pytest.raises(InputError, match=r"channels\.crystal\.B: .* without a trace"):
        list(crystal_events(blocks_of(crowded, 100), channels.crystal, DIGITISER, Coincidence()))
