"""Each piece of work beside its peer, as a Markdown table: python benchmarks/run.py [NAME ...]"""

import os
import sys
from importlib import import_module

BENCHMARKS = ("decoding", "pulse_features", "pdf_fits", "angle_scan", "scoring")


def main() -> None:
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"))
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| Work | Peer | Ours | Peer's | Ratio | Agreement |\n|---|---|---|---|---|---|")
    for name in sys.argv[1:] or BENCHMARKS:
        for line in import_module(name).run():
            ours = f"{line.our_rate:,.0f} {line.unit}"
            theirs = f"{line.peer_rate:,.0f} {line.unit}"
            cells = (line.work, line.peer, ours, theirs, f"{line.ratio:.3g}", line.agreement)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
