"""Scoring a simulated untagged run, beside decoding it. Both are timed from file to file, in this process."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import uproot
from campaigns import Version
from harness import Comparison, best_time

from naipsd.formats.registry import read_hits
from naipsd.model.applying import scored_events
from naipsd.model.scoring import Model
from naipsd.settings.load import load_analysis
from naipsd.storage.applied import write_applied
from naipsd.storage.conditions import read_conditions
from naipsd.storage.crystal_runs import CrystalRun
from naipsd.storage.hitfile import write_hits
from naipsd.storage.modelfile import load_model
from naipsd.storage.provenance import Provenance

METHODS = ["lnmt", "llr", "photon"]
RUN = "mixture"
CHECKED_EVENTS = 200


def _check_one_at_a_time(model: Model, run: CrystalRun, applied: Path) -> int:
    """Score the first events again through the public interface, and give their number."""
    traces = next(run.events()).traces
    with uproot.open(applied) as file:
        tree = file["events"].arrays(METHODS, library="np", entry_stop=len(traces))
    has_both_pmts = (traces.length > 0).all(axis=1)
    rows = np.flatnonzero(has_both_pmts)[:CHECKED_EVENTS]
    for row in rows:
        alone = model.score(traces.raw[row : row + 1], start_ns=traces.start_ns[row])
        for name in METHODS:
            np.testing.assert_allclose(alone[name][0], tree[name][row], atol=1e-4, err_msg=name)
    return len(rows)


def _compare(folder: Path) -> list[Comparison]:
    """`folder` is the output directory of a finished analysis."""
    config = load_analysis([folder / "settings.yaml"]).config
    raw_files = sorted((folder / "simulated" / RUN).glob("*.bin"))
    conditions_path = folder / "results" / "conditions" / f"{RUN}.json"
    conditions = read_conditions(conditions_path)
    model = load_model(folder / "results" / "model.root")
    hit_file = folder / "hits.root"
    applied = folder / "applied.root"
    run = CrystalRun(RUN, [hit_file], config.channels.crystal, config.digitiser, config.coincidence)

    def decode() -> None:
        write_hits(hit_file, read_hits(raw_files, config.digitiser), Provenance())

    def apply(model: Model) -> None:
        tables = scored_events(model, run.events(), conditions, METHODS, 1)
        write_applied(applied, tables, model, run, conditions_path, Provenance())

    decode_s, _ = best_time(decode)
    apply_s, _ = best_time(lambda: apply(model))
    checked = _check_one_at_a_time(model, run, applied)
    without_filter = replace(load_model(folder / "results" / "model.root"), noise_filter=None)
    unfiltered_s, _ = best_time(lambda: apply(without_filter))

    size_mb = sum(path.stat().st_size for path in raw_files) / 1e6
    beside_decoding = Comparison(
        work=f"Scoring a {size_mb / 1000:.1f} GB untagged run with lnMT, LLR and photon",
        peer="decoding it",
        unit="MB/s",
        our_rate=size_mb / apply_s,
        peer_rate=size_mb / decode_s,
        agreement=f"{checked} events equal those scored one at a time",
    )
    return [
        beside_decoding,
        replace(beside_decoding, peer="no noise filter", peer_rate=size_mb / unfiltered_s),
    ]


def run(events: int = 300_000) -> list[Comparison]:
    ours = Version.ours()
    settings = {"methods": METHODS, "simulation": ours.demo["simulation"] | {"crystal_events": events}}
    with tempfile.TemporaryDirectory() as folder:
        ours.run(Path(folder), settings, "--until", "apply")
        return _compare(Path(folder))
