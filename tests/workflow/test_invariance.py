"""How the work is divided, and how the data were stored, change no number."""

import numpy as np
from workflows import SMALL_RUNS, assert_same_numbers, changed_config, run_jobs, write_sheet


def test_threads_chunks_parts_and_file_boundaries_change_nothing(small_campaign, small_run, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "raw files").mkdir()
    for run in SMALL_RUNS:
        stream = b"".join(
            (small_campaign / "raw files" / f"{run}-{part}.bin").read_bytes() for part in (9, 10)
        )
        bounds = [0, *sorted(rng.integers(len(stream), size=11)), len(stream)]
        for part in range(12):
            (tmp_path / "raw files" / f"{run}-{part}.bin").write_bytes(
                stream[bounds[part] : bounds[part + 1]]
            )
    changes = {
        "runs": str(write_sheet(tmp_path / "runs.tsv", SMALL_RUNS)),
        "performance": {"chunk_mb": 0.07, "part_mb": 1, "compression": "lz4"},
    }
    out = run_jobs(
        changed_config(small_campaign, tmp_path, changes), tmp_path, ["apply", "tabulate_cuts"], threads=3
    )
    assert len(list((out / "results" / "hits" / "007").iterdir())) > 2
    assert_same_numbers(small_run, out)
