"""Scoring a simulated untagged run, beside decoding it: the two jobs as the workflow runs them."""

import contextlib
import io
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import uproot
from harness import Comparison, best_time

import naipsd
from naipsd.core.bundled import SHARE
from naipsd.selection.traces import crystal_events
from naipsd.settings.load import load_analysis
from naipsd.stages.runner import run_job
from naipsd.storage.atomic import write_text
from naipsd.storage.modelfile import write_model
from naipsd.storage.runhits import open_run
from naipsd.workflow.by_hand import jobs_here
from naipsd.workflow.paths import SNAPSHOT

METHODS = ["lnmt", "llr", "photon"]
DECODE, APPLY = "decode/mixture/0", "apply/mixture"


def _check_against_python(job) -> int:
    """The first events of the tree, scored again one at a time through the public interface."""
    config, model = job.config, naipsd.load_model("results/model.root")
    with open_run(job.paths("hits")) as hits:
        traces = next(
            crystal_events(hits.blocks, config.channels.crystal, config.digitiser, config.coincidence)
        ).traces
    with uproot.open(job.output("scores")) as file:
        tree = file["events"].arrays(METHODS, library="np", entry_stop=len(traces))
    rows = np.flatnonzero((traces.length > 0).all(axis=1))[:200]
    for row in rows:
        alone = model.score(traces.raw[row : row + 1], start_ns=traces.start_ns[row])
        np.testing.assert_allclose(
            [alone[name][0] for name in METHODS], [tree[name][row] for name in METHODS], atol=1e-4
        )
    return len(rows)


def run(events: int = 300_000) -> list[Comparison]:
    changes = {"methods": METHODS, "simulation": {"crystal_events": events}}
    analysis = load_analysis([SHARE / "config" / "config.yaml"], changes)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        write_text(Path(SNAPSHOT), analysis.model_dump_json())
        with jobs_here() as described:
            jobs = described.up_to([APPLY])
        with contextlib.redirect_stderr(io.StringIO()):
            for job in jobs.values():
                run_job(job)
        size_mb = sum(Path(path).stat().st_size for path in jobs[DECODE].inputs["raw"]) / 1e6
        decode_s, _ = best_time(lambda: run_job(jobs[DECODE]))
        apply_s, _ = best_time(lambda: run_job(jobs[APPLY]))
        checked = _check_against_python(jobs[APPLY])
        stored = Path("results/model.root")
        write_model(stored, replace(naipsd.load_model(stored), noise_filter=None))
        warnings.simplefilter("ignore")
        with contextlib.redirect_stderr(io.StringIO()):
            unfiltered_s, _ = best_time(lambda: run_job(jobs[APPLY]))
    work = f"Scoring a {size_mb / 1000:.1f} GB untagged run with lnMT, LLR and photon"
    agreement = f"{checked} events equal those scored one at a time"
    return [
        Comparison(work, peer, "MB/s", size_mb / apply_s, size_mb / peer_s, target, agreement)
        for peer, peer_s, target in (
            ("decoding it", decode_s, 0.5),
            ("no noise filter", unfiltered_s, 1 / 1.3),
        )
    ]
