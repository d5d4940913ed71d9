"""The tree `hits` as it lies in the file: under several threads, and as ROOT reads it."""

import json
import subprocess
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
import uproot
from writers import make_hits

from naipsd.core.hits import HIT_COLUMNS, Hits
from naipsd.storage import hitfile
from naipsd.storage.hitfile import HitFile, write_hits
from naipsd.storage.provenance import Provenance


@pytest.fixture
def chunks(monkeypatch):
    """Enough for many blocks. One chunk has no samples, and one has samples that no codec can shrink."""
    monkeypatch.setattr(hitfile, "_BLOCK_BYTES", 2000)
    rng = np.random.default_rng(0)
    chunks = []
    for number in range(12):
        n_hits = int(rng.integers(40, 90))
        longest = 0 if number == 3 else 50
        greatest = 65535 if number == 5 else 3
        lengths = rng.integers(0, longest + 1, n_hits)
        traces = [rng.integers(0, greatest + 1, length).astype(np.uint16) for length in lengths]
        sums = rng.integers(0, 9, (n_hits, 4)).astype(np.uint32)[:, :3]  # not contiguous
        times_ns = rng.integers(2**60, size=n_hits)
        chunks.append(make_hits(traces, timestamp_ns=times_ns, pileup=rng.random(n_hits) < 0.5, sums=sums))
    return chunks


def baskets_of(tree):
    contents = {}
    for branch in tree.branches:
        for number in range(branch.num_baskets):
            contents[branch.name, number] = branch.basket(number).raw_data.tobytes()
    return contents


def test_threads_leave_the_hit_file_as_it_is(tmp_path, chunks):
    found = []
    for threads in (1, 3):
        summary = write_hits(tmp_path / "hits.root", chunks, Provenance(), threads=threads)
        with uproot.open(tmp_path / "hits.root") as file:
            found.append((summary, baskets_of(file["hits"]), baskets_of(file["blocks"])))
    assert found[0] == found[1]
    with HitFile(tmp_path / "hits.root") as file:
        assert Hits.concatenate(list(file)).samples.tolist() == Hits.concatenate(chunks).samples.tolist()


@pytest.mark.parametrize("threads", [1, 2])
def test_a_column_of_the_wrong_length_leaves_no_file(tmp_path, chunks, threads):
    uneven = replace(chunks[0][:5], energy=chunks[0].energy)
    with pytest.raises(ValueError, match="energy"):
        write_hits(tmp_path / "bad.root", [uneven], Provenance(), threads=threads)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
@pytest.mark.needs("root")
@pytest.mark.parametrize("compression", ["zstd", "lz4"])
def test_root_reads_the_hits_that_were_written(tmp_path, chunks, compression, root_python):
    path = tmp_path / "hits.root"
    write_hits(path, chunks, Provenance(), compression)
    script = Path(__file__).parents[1] / "external" / "dump_with_root.py"
    done = subprocess.run([root_python, script, path], capture_output=True, text=True, check=True)
    assert " in <" not in done.stderr  # as in ROOT's "Error in <TBasket::...>"

    digests = json.loads(done.stdout)[str(path)]["hits"]
    hits = Hits.concatenate(chunks)
    written = {name: getattr(hits, name) for name in HIT_COLUMNS} | hits.extra | {"waveform": hits.samples}
    for name, column in written.items():
        assert digests[name] == sha256(column.tobytes()).hexdigest(), name
