"""The angle scan beside a loop of scikit-learn's roc_auc_score, on an energy bin of the paper's size."""

import numpy as np
from harness import Comparison, best_time
from sklearn.metrics import roc_auc_score

from naipsd.discriminants.lc.angle_scan import scan_angles
from naipsd.settings.paper_methods import Lc


def run() -> list[Comparison]:
    rng = np.random.default_rng(1)
    labels = rng.permutation(np.repeat([1, 0], [945, 731]))
    common, independent = rng.normal(size=(2, len(labels)))
    lnmt = 5.7 - 0.17 * (labels + common)
    llr = 4 * (labels - 0.5 + 0.8 * common + 0.6 * independent)

    our_s, (angles_deg, ours) = best_time(lambda: scan_angles(lnmt, llr, labels, Lc().step_deg))

    def peer() -> np.ndarray:
        """Like ours, it scans half a turn and mirrors it."""
        angles = np.radians(angles_deg[angles_deg >= 0])
        aucs = np.array(
            [roc_auc_score(labels, llr * np.sin(angle) - lnmt * np.cos(angle)) for angle in angles]
        )
        return np.concatenate([1 - aucs, aucs])

    peer_s, theirs = best_time(peer, repeats=2)
    gap = np.abs(ours - theirs).max()
    if gap > 1e-12:
        raise AssertionError(f"the AUCs differ by up to {gap:g}")
    return [
        Comparison(
            work="Angle scan",
            peer="scikit-learn roc_auc_score",
            unit="angles/s",
            our_rate=len(ours) / our_s,
            peer_rate=len(ours) / peer_s,
            target_ratio=20,
            agreement=f"{len(ours)} AUCs of {len(labels)} simulated events agree to {gap:.0e}",
        )
    ]
