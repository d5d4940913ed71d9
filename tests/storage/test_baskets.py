import json
import subprocess
import threading
import time
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
import uproot
from writers import make_hits

from naipsd.core.threads import map_in_order
from naipsd.storage import hitfile
from naipsd.storage.baskets import BasketTree
from naipsd.storage.hitfile import write_hits
from naipsd.storage.provenance import Provenance

TYPES = {"flag": np.dtype(bool), "sums": np.dtype((np.uint32, 3)), "time": np.dtype(float)}


def pieces(dtype, count=12):
    """Among them a piece without samples, and one that no codec can shrink."""
    rng = np.random.default_rng(0)
    for number in range(count):
        entries = int(rng.integers(1, 90))
        offsets = np.append(0, np.cumsum(rng.integers(0, 50, entries) * (number != 3)))
        values = rng.integers(0, 65536 if number == 5 else 4, offsets[-1]).astype(dtype)
        sums = rng.integers(0, 9, (entries, 4)).astype(np.uint32)[:, :3]
        yield {"flag": rng.random(entries) < 0.5, "sums": sums, "time": rng.random(entries)}, offsets, values


def write_ours(path, codec, dtype, skipped_bytes=0):
    with path.open("w+b") as stream, uproot.recreate(stream, compression=codec) as file:
        tree = BasketTree(file, "t", "title", lists="w")
        for number, piece in enumerate(pieces(dtype)):
            if number == 6 and skipped_bytes:  # a hole, which takes no room on the disk
                file._cascading.freesegments.allocate(skipped_bytes)
                file._cascading.freesegments.write(file.file.sink)
            tree.append(tree.pack(*piece))
        tree.finish(TYPES | {"w": f"var * {dtype}"})
        file["after"] = "the tree"


def described(tree):
    """All that the file says of the tree, but for positions, dates and the room for further baskets."""

    def numbers(item):
        left_out = {"fMaxBaskets", "fSeekKey", "fDatime"}
        return {k: v for k, v in item.all_members.items() if isinstance(v, int | str) and k not in left_out}

    yield numbers(tree)
    for branch in tree.branches:
        yield numbers(branch), numbers(branch.member("fLeaves")[0]), branch.entry_offsets
        for basket in map(branch.basket, range(branch.num_baskets)):
            yield numbers(basket), basket.raw_data.tobytes()


@pytest.mark.parametrize(("codec", "dtype"), [(uproot.ZSTD(1), "uint16"), (uproot.LZ4(1), "float64")])
def test_the_tree_is_the_one_that_uproot_writes(tmp_path, codec, dtype):
    write_ours(tmp_path / "ours.root", codec, dtype)
    with uproot.recreate(tmp_path / "theirs.root", compression=codec) as file:
        tree = file.mktree("t", TYPES | {"w": f"var * {dtype}"}, "title")
        for columns, offsets, values in pieces(dtype):
            tree.extend(columns | {"w": ak.unflatten(values, np.diff(offsets))})
    with uproot.open(tmp_path / "ours.root") as ours, uproot.open(tmp_path / "theirs.root") as theirs:
        assert list(described(ours["t"])) == list(described(theirs["t"]))


def test_a_file_may_pass_four_gigabytes(tmp_path):
    write_ours(tmp_path / "big.root", uproot.ZSTD(1), "uint16", skipped_bytes=5 << 30)
    with uproot.open(tmp_path / "big.root") as file:
        assert file["t/w"].member("fBasketSeek")[6] > 5 << 30
        assert ak.flatten(file["t/w"].array()).tolist() == [
            v for *_, values in pieces("uint16") for v in values
        ]
        assert (file["after"], file.file.fEND) == ("the tree", (tmp_path / "big.root").stat().st_size)
    (tmp_path / "big.root").unlink()


@pytest.mark.slow
@pytest.mark.needs("root")
def test_root_reads_the_baskets(tmp_path, root_python):
    paths = [tmp_path / "zstd.root", tmp_path / "lz4.root"]
    write_ours(paths[0], uproot.ZSTD(1), "uint16")
    write_ours(paths[1], uproot.LZ4(1), "uint16", skipped_bytes=5 << 30)
    script = Path(__file__).parents[1] / "external" / "dump_with_root.py"
    done = subprocess.run([root_python, script, *paths], capture_output=True, text=True, check=True)
    assert " in <" not in done.stderr
    columns = [columns | {"w": values} for columns, _, values in pieces("uint16")]
    for name in columns[0]:
        expected = sha256(np.concatenate([piece[name] for piece in columns]).tobytes()).hexdigest()
        assert [json.loads(done.stdout)[str(path)]["t"][name] for path in paths] == [expected] * 2
    paths[1].unlink()


def test_threads_leave_the_hit_file_as_it_is(tmp_path, monkeypatch):
    monkeypatch.setattr(hitfile, "_BLOCK_BYTES", 2000)
    rng = np.random.default_rng(0)
    hits = make_hits(rng.integers(0, 9, (300, 40)).astype(np.uint16), timestamp_ns=np.arange(300))
    found = []
    for threads in (1, 3):
        write_hits(tmp_path / "hits.root", [hits], Provenance(), threads=threads)
        with uproot.open(tmp_path / "hits.root") as file:
            found.append([*described(file["hits"]), *described(file["blocks"])])
    assert found[0] == found[1]
    with pytest.raises(ValueError, match="branch energy"):
        write_hits(tmp_path / "bad.root", [replace(hits[:5], energy=hits.energy)], Provenance(), threads=2)
    assert [path.name for path in tmp_path.iterdir()] == ["hits.root"]


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_work_keeps_its_order_its_threads_and_few_items_in_hand(threads):
    drawn, used = [], set()

    def work(item):
        used.add(threading.get_ident())
        time.sleep(0.03 if item == 0 else 0.001)
        return item

    for place, item in enumerate(map_in_order(work, (drawn.append(n) or n for n in range(50)), threads)):
        assert item == place >= len(drawn) - 3 * threads - 1
    assert place == 49
    assert min(threads, 2) <= len(used) <= threads
