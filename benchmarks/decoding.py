"""Decoding simulated Pixie-16 files: to arrays beside pypixie16, and to a hit file beside uproot alone.

pypixie16's package loads Qt, so only its reader is used.
"""

import importlib.metadata
import importlib.util
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import awkward as ak
import numpy as np
import uproot
from campaigns import NAIPSD
from harness import Comparison, best_time

from naipsd.core.hits import Hits
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions
from naipsd.simulation.pixie_writer import encode
from naipsd.storage.hitfile import HitFile

SAMPLES = 1000
REPEATS = 2
BATCH_HITS = 4000  # 8 MB, the size of a hit file's basket
BATCH_BYTES = BATCH_HITS * (16 + 2 * SAMPLES)
CODECS = {"zstd": uproot.ZSTD(1), "lz4": uproot.LZ4(1)}


def _batches(megabytes: float) -> Iterator[Hits]:
    """Noisy NaI-like pulses, the same at every call. A trace recurs only too far away for a codec."""
    rng = np.random.default_rng(0)
    since_ns = 2.0 * (np.arange(SAMPLES) - 50)
    shape = np.where(since_ns >= 0, np.exp(-np.abs(since_ns) / 230), 0)
    light = rng.poisson(rng.uniform(0.05, 2, (2 * BATCH_HITS, 1)) * shape)
    pool = np.rint(400 + 30 * light + rng.normal(0, 1.5, light.shape)).astype(np.uint16)
    for batch in range(max(1, round(megabytes * 1e6 / BATCH_BYTES))):
        yield Hits.from_columns(
            np.arange(BATCH_HITS + 1) * SAMPLES,
            pool[rng.permutation(len(pool))[:BATCH_HITS]].ravel(),
            board=2,
            channel=rng.integers(0, 10, BATCH_HITS),
            timestamp_ns=10 * (batch * 10**7 + np.sort(rng.integers(0, 10**7, BATCH_HITS))),
            fine_ns=rng.uniform(-2, 7, BATCH_HITS),
            energy=rng.integers(0, 30_000, BATCH_HITS),
        )


def _write_raw(path: Path, megabytes: float) -> float:
    with path.open("wb") as file:
        for hits in _batches(megabytes):
            file.write(encode(hits))
    return path.stat().st_size / 1e6


def _pypixie_reader() -> ModuleType:
    source = importlib.metadata.distribution("pypixie16").locate_file(
        "pixie16/read/list_mode/list_mode_data_reader.py"
    )
    spec = importlib.util.spec_from_file_location("pypixie_reader", str(source))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def bytes_to_arrays(folder: Path, megabytes: float) -> Comparison:
    path = folder / "arrays.bin"
    peer = _pypixie_reader()
    size_mb = _write_raw(path, megabytes)
    our_seconds, _ = best_time(lambda: sum(map(len, read_hits([path], ReadOptions()))))
    peer_seconds, _ = best_time(lambda: sum(1 for _ in peer.events_from_files_generator([path])), repeats=2)
    hits = Hits.concatenate(list(read_hits([path], ReadOptions())))
    for row, event in zip(range(len(hits)), peer.events_from_files_generator([path]), strict=True):
        ours = hits.channel[row], hits.timestamp_ns[row], hits.fine_ns[row], hits.energy[row]
        theirs = event.channel, event.timestamp, event.CFD_fraction, event.energy
        if ours != theirs or not np.array_equal(hits.waveform(row), event.trace):
            raise AssertionError(f"hit {row} differs from pypixie16's: {ours} against {theirs}")
    return Comparison(
        work=f"Pixie-16 bytes to arrays, {SAMPLES:,}-sample traces",
        peer="pypixie16",
        unit="MB/s",
        our_rate=size_mb / our_seconds,
        peer_rate=size_mb / peer_seconds,
        agreement=f"channel, time, CFD offset, energy and every sample equal in {len(hits):,} hits",
    )


@dataclass(frozen=True)
class Times:
    cpu_s: float
    wall_s: float


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _take_two_cores() -> None:
    """The benchmarks are pinned to one, and a child inherits that."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, range(os.cpu_count()))
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[-2:])


def _time_decoding(raw: Path, output: Path, codec: str, threads: int = 1) -> Times:
    """The times of the command in a fresh process, start-up included."""
    command = [*NAIPSD, "decode", raw, "-o", output, "--compression", codec, "--threads", str(threads)]
    output.unlink(missing_ok=True)
    os.sync()  # the job waits for the disk at its end, which should not be busy with earlier files
    cpu_before_s = _children_seconds()
    start_s = time.perf_counter()
    subprocess.run(
        command, check=True, capture_output=True, preexec_fn=_take_two_cores if threads > 1 else None
    )
    return Times(cpu_s=_children_seconds() - cpu_before_s, wall_s=time.perf_counter() - start_s)


def _uproot_seconds(path: Path, megabytes: float, codec: str) -> float:
    """Only the writing, of waveforms already in memory, to a branch like the hit file's."""
    seconds = 0.0
    with uproot.recreate(path, compression=CODECS[codec]) as file:
        tree = file.mktree("hits", {"waveform": "var * uint16"})
        for hits in _batches(megabytes):
            waveforms = ak.unflatten(hits.samples, hits.lengths)
            start = time.process_time()
            tree.extend({"waveform": waveforms})
            seconds += time.process_time() - start
    return seconds


def _agreement(ours: Path, theirs: Path) -> str:
    with HitFile(ours) as file, uproot.open(theirs, array_cache=None) as peer:
        for block in file.blocks:
            expected = peer["hits/waveform"].array(entry_start=block.start, entry_stop=block.stop)
            if not np.array_equal(file.read(block).samples, ak.to_numpy(ak.flatten(expected))):
                raise AssertionError(f"the waveforms from entry {block.start} differ from uproot's")
        if len(file) != peer["hits"].num_entries:
            raise AssertionError("the two files hold different numbers of waveforms")
    return f"every sample equal; file sizes in the ratio {ours.stat().st_size / theirs.stat().st_size:.2f}"


def whole_job(folder: Path, megabytes: float) -> Iterator[Comparison]:
    raw = folder / "run.bin"
    ours = folder / "hits.root"
    theirs = folder / "peer.root"
    _write_raw(raw, 1)
    _time_decoding(raw, ours, "zstd")  # fills the cache of compiled kernels
    size_mb = _write_raw(raw, megabytes)
    peer = "uproot only writing the waveforms"
    for codec in CODECS:
        work = f"Raw files to the hit file, whole job, {size_mb / 1000:.2g} GB, {codec.upper()}"
        one_thread = []
        peer_seconds = []
        for _ in range(REPEATS):
            one_thread.append(_time_decoding(raw, ours, codec))
            peer_seconds.append(_uproot_seconds(theirs, megabytes, codec))
        peer_rate = size_mb / min(peer_seconds)
        our_rate = size_mb / min(times.cpu_s for times in one_thread)
        yield Comparison(work, peer, "MB/s", our_rate, peer_rate, agreement=_agreement(ours, theirs))

        two_threads_s = min(_time_decoding(raw, ours, codec, threads=2).wall_s for _ in range(REPEATS))
        gain = min(times.wall_s for times in one_thread) / two_threads_s
        yield Comparison(
            work=f"{work}, two threads, wall time",
            peer=f"{peer}, one thread",
            unit="MB/s",
            our_rate=size_mb / two_threads_s,
            peer_rate=peer_rate,
            agreement=f"{_agreement(ours, theirs)}; {gain:.2f} times as fast as our one thread",
        )


def run(job_megabytes: float = 2000, array_megabytes: float = 60) -> list[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        return [bytes_to_arrays(Path(folder), array_megabytes), *whole_job(Path(folder), job_megabytes)]
