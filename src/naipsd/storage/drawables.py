"""Histograms and graphs that ROOT draws with their errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x, to_TH2x


def folder_name(low_kev: float, high_kev: float) -> str:
    """Such as `kev_2p5_5`, which is also a name that ROOT's prompt can use."""
    return f"kev_{low_kev:.12g}_{high_kev:.12g}".replace(".", "p").replace("-", "m")


def energy_label(anchor_kev: float) -> str:
    return f"Energy (keVee, {anchor_kev:g} keV anchor)"


def _axis(name: str, title: str, edges: np.ndarray) -> Any:
    return to_TAxis(name, title, len(edges) - 1, edges[0], edges[-1], fXbins=np.asarray(edges, ">f8"))


def histogram(
    title: str, labels: Sequence[str], edges: np.ndarray, values: np.ndarray, errors: np.ndarray, entries: int
) -> Any:
    """A TH1D with nothing outside its edges. `labels` are those of the x and the y axis."""
    # With its sums left at zero, ROOT works the mean and width out from the bins.
    return to_TH1x(
        None,
        title,
        np.pad(values.astype(float), 1),
        float(entries),
        *[0.0] * 4,
        np.pad(errors.astype(float) ** 2, 1),
        _axis("xaxis", labels[0], edges),
        _axis("yaxis", labels[1], np.array([0.0, 1.0])),
    )


def histogram_2d(
    title: str, labels: Sequence[str], x_edges: np.ndarray, y_edges: np.ndarray, values: np.ndarray
) -> Any:
    """A TH2D of a function, `values[x, y]`, so without errors."""
    cells = np.pad(values.astype(float), 1).T.ravel()
    axes = _axis("xaxis", labels[0], x_edges), _axis("yaxis", labels[1], y_edges)
    return to_TH2x(None, title, cells, float(values.size), *[0.0] * 7, np.zeros_like(cells), *axes)


class Model_TGraphErrors_v3(
    uproot.models.TGraph.Model_TGraphErrors_v3
):  # uproot reads the class off this name
    """uproot builds this class but cannot write it. It is a TGraph followed by two arrays."""

    def _serialize(self, out: list[bytes], header: bool, name: str, tobject_flags: Any) -> None:
        start = len(out)
        self._bases[0]._serialize(out, True, name, tobject_flags)
        for errors in ("fEX", "fEY"):
            out += [b"\x01", self._members[errors].astype(">f8").tobytes()]
        if header:
            out.insert(start, uproot.serialization.numbytes_version(sum(map(len, out[start:])), 3))


def graph(
    title: str, labels: Sequence[str], x: np.ndarray, y: np.ndarray, x_error: np.ndarray, y_error: np.ndarray
) -> Any:
    """A TGraphErrors."""
    drawable = Model_TGraphErrors_v3.empty()
    drawable._bases.append(uproot.as_TGraph({"x": x, "y": y}, title, *labels))
    drawable._members.update(fEX=x_error, fEY=y_error)
    return drawable
