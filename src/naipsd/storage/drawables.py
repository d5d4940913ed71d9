"""Histograms and graphs that ROOT draws with their errors."""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np
import uproot
from uproot.writing.identify import to_TAxis, to_TH1x, to_TH2x

# ROOT's file format starts an object with its length, marked by this bit, and the version of its class.
_BYTE_COUNT_MASK = 0x4000_0000
_TGRAPHERRORS_VERSION = 3
_ARRAY_FOLLOWS = b"\x01"  # ROOT's mark that a pointer to an array is not null


def folder_name(low_kev: float, high_kev: float) -> str:
    """The folder of an energy bin, such as `kev_2p5_5`. It is also a name that ROOT's prompt can use."""
    return f"kev_{low_kev:.12g}_{high_kev:.12g}".replace(".", "p").replace("-", "m")


def energy_label(anchor_kev: float) -> str:
    return f"Energy (keVee, {anchor_kev:g} keV anchor)"


def _axis(name: str, title: str, edges: np.ndarray) -> Any:
    return to_TAxis(
        name, title, fNbins=len(edges) - 1, fXmin=edges[0], fXmax=edges[-1], fXbins=np.asarray(edges, ">f8")
    )


def _with_flow_bins(values: np.ndarray) -> np.ndarray:
    """Add ROOT's underflow and overflow bins, empty, along every axis."""
    return np.pad(values.astype(float), 1)


def histogram(
    title: str, labels: Sequence[str], edges: np.ndarray, values: np.ndarray, errors: np.ndarray, entries: int
) -> Any:
    """A TH1D with nothing outside its edges. `labels` are those of the x and the y axis."""
    x_label, y_label = labels
    return to_TH1x(
        fName=None,
        fTitle=title,
        data=_with_flow_bins(values),
        fEntries=float(entries),
        # With these sums left at zero, ROOT works the mean and the width out from the bins.
        fTsumw=0.0,
        fTsumw2=0.0,
        fTsumwx=0.0,
        fTsumwx2=0.0,
        fSumw2=_with_flow_bins(errors) ** 2,
        fXaxis=_axis("xaxis", x_label, edges),
        fYaxis=_axis("yaxis", y_label, np.array([0.0, 1.0])),
    )


def histogram_2d(
    title: str, labels: Sequence[str], x_edges: np.ndarray, y_edges: np.ndarray, values: np.ndarray
) -> Any:
    """A TH2D of a function, `values[x, y]`, and so without errors."""
    x_label, y_label = labels
    cells = _with_flow_bins(values).T.ravel()  # in ROOT's order, x varies fastest
    return to_TH2x(
        fName=None,
        fTitle=title,
        data=cells,
        fEntries=float(values.size),
        fTsumw=0.0,
        fTsumw2=0.0,
        fTsumwx=0.0,
        fTsumwx2=0.0,
        fTsumwy=0.0,
        fTsumwy2=0.0,
        fTsumwxy=0.0,
        fSumw2=np.zeros_like(cells),
        fXaxis=_axis("xaxis", x_label, x_edges),
        fYaxis=_axis("yaxis", y_label, y_edges),
    )


class Model_TGraphErrors_v3(uproot.models.TGraph.Model_TGraphErrors_v3):
    """uproot's TGraphErrors with the one method that it lacks: `as_TGraph` can write only a plain TGraph.

    The class keeps its parent's name, from which uproot takes the name of the ROOT class.
    """

    def serialize(self, name: str | None = None) -> bytes:
        """The bytes in the file: a header, the TGraph, and the two arrays of errors."""
        (plain_graph,) = self.bases
        content = struct.pack(">H", _TGRAPHERRORS_VERSION)
        content += plain_graph.serialize(name)
        content += _ARRAY_FOLLOWS + self.member("fEX").astype(">f8").tobytes()
        content += _ARRAY_FOLLOWS + self.member("fEY").astype(">f8").tobytes()
        return struct.pack(">I", len(content) | _BYTE_COUNT_MASK) + content


def graph(
    title: str, labels: Sequence[str], x: np.ndarray, y: np.ndarray, x_error: np.ndarray, y_error: np.ndarray
) -> Any:
    """A TGraphErrors. `labels` are those of the x and the y axis."""
    x_label, y_label = labels
    drawable = Model_TGraphErrors_v3.empty()
    drawable.bases.append(uproot.as_TGraph({"x": x, "y": y}, title, x_label, y_label))
    drawable.members["fEX"] = x_error
    drawable.members["fEY"] = y_error
    return drawable
