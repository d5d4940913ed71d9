"""Decoding simulated Pixie-16 files: to arrays beside pypixie16, and to a hit file beside uproot alone.

pypixie16's package loads Qt, so only its reader is used.
"""

import importlib.metadata
import importlib.util
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import awkward as ak
import numpy as np
import uproot
from harness import Comparison, best_time

from naipsd.core.hits import Hits
from naipsd.formats.registry import read_hits
from naipsd.settings.reading import ReadOptions
from naipsd.simulation.pixie_writer import encode
from naipsd.storage.hitfile import HitFile

SAMPLES = 1000
BATCH_HITS = 4000  # 8 MB, the size of a hit file's basket
BATCH_BYTES = BATCH_HITS * (16 + 2 * SAMPLES)
AIMS, GAIN_OF_TWO_THREADS = {"zstd": 0.9, "lz4": 0.8}, 1.6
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
    path, peer = folder / "arrays.bin", _pypixie_reader()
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
        f"Pixie-16 bytes to arrays, {SAMPLES:,}-sample traces",
        "pypixie16",
        "MB/s",
        size_mb / our_seconds,
        size_mb / peer_seconds,
        40,
        f"channel, time, CFD offset, energy and every sample equal in {len(hits):,} hits",
    )


def _children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _take_two_cores() -> None:
    """The benchmarks are pinned to one, and a child inherits that."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, range(os.cpu_count()))
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[-2:])


def _decode_seconds(raw: Path, output: Path, codec: str, threads: int = 1) -> tuple[float, float]:
    """Processor and wall time of the command in a fresh process, start-up included."""
    command = [sys.executable, "-c", "from naipsd.cli.main import main; main()", "decode", str(raw)]
    command += ["-o", str(output), "--compression", codec, "--threads", str(threads)]
    output.unlink(missing_ok=True)
    os.sync()  # the job waits for the disk at its end, which should not be busy with earlier files
    before, start = _children_seconds(), time.perf_counter()
    subprocess.run(
        command, check=True, capture_output=True, preexec_fn=_take_two_cores if threads > 1 else None
    )
    return _children_seconds() - before, time.perf_counter() - start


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
    raw, ours, theirs = folder / "run.bin", folder / "hits.root", folder / "peer.root"
    _write_raw(raw, 1)
    _decode_seconds(raw, ours, "zstd")  # fills the cache of compiled kernels
    size_mb = _write_raw(raw, megabytes)
    peer = "uproot only writing the waveforms"
    for codec, aim in AIMS.items():
        work = f"Raw files to the hit file, whole job, {size_mb / 1000:.2g} GB, {codec.upper()}"
        turns = [
            (*_decode_seconds(raw, ours, codec), _uproot_seconds(theirs, megabytes, codec)) for _ in range(2)
        ]
        rate, wall_rate, peer_rate = (size_mb / np.min(turns, axis=0)).tolist()
        yield Comparison(work, peer, "MB/s", rate, peer_rate, aim, _agreement(ours, theirs))
        rate = size_mb / min(_decode_seconds(raw, ours, codec, threads=2)[1] for _ in range(2))
        yield Comparison(
            f"{work}, two threads, wall time",
            f"{peer}, one thread",
            "MB/s",
            rate,
            peer_rate,
            GAIN_OF_TWO_THREADS * aim,
            f"{_agreement(ours, theirs)}; {rate / wall_rate:.2f} times as fast as our one thread",
        )


def run(job_megabytes: float = 2000, array_megabytes: float = 60) -> list[Comparison]:
    with tempfile.TemporaryDirectory() as folder:
        return [bytes_to_arrays(Path(folder), array_megabytes), *whole_job(Path(folder), job_megabytes)]
