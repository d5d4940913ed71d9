"""What is measured on an untagged run alone, before it is pooled with its neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from naipsd.calibration.conditions import RunConditions
from naipsd.calibration.following.line import EDGES
from naipsd.pulses.containers import Traces
from naipsd.pulses.prepare import measure
from naipsd.pulses.response import CrystalResponse
from naipsd.settings.pulses import Integration

# A line's relative width is photon counting, a little widened by the PMTs' gain, and the crystal's intrinsic
# resolution. All three are choices, typical of NaI:Tl near 50 keV.
_EXCESS_NOISE_FACTOR = 1.2
_INTRINSIC_WIDTH = 0.04
_TYPICAL_PE_PER_KEV = 5.0  # stands in where the photoelectron is not known


@dataclass(frozen=True)
class LineSpectrum:
    """A run's energies around `search.line_kev`, in the bins `line.EDGES`."""

    line_kev: float
    relative_width: float  # that a line of this energy should have
    counts: list[int]
    events: int  # of any energy


@dataclass(frozen=True)
class Survey:
    """`dataclasses.asdict` gives what `from_dict` takes, and what is stored."""

    run: str
    response: CrystalResponse
    model_version: int | None  # of the model that the response comes from, if it comes from one
    conditions: RunConditions
    spectrum: LineSpectrum | None  # with the corrections that `conditions` alone would bring

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Survey":
        return cls(
            run=stored["run"],
            response=CrystalResponse.from_dict(stored["response"]),
            model_version=stored["model_version"],
            conditions=RunConditions.from_dict(stored["conditions"]),
            spectrum=LineSpectrum(**stored["spectrum"]) if stored["spectrum"] else None,
        )


def line_spectrum(
    chunks: Iterable[Traces],
    response: CrystalResponse,
    integration: Integration,
    kev_per_pe: float,
    line_kev: float,
) -> LineSpectrum:
    """The spectrum of these traces, without those that are saturated or piled up."""
    counts = np.zeros(len(EDGES) - 1, int)
    events = 0
    for traces in chunks:
        measured = measure(traces, response, integration)
        usable = ~measured.saturated & ~measured.pileup
        energy_kev = kev_per_pe * measured.charge_pe[usable].sum(axis=1)
        counts += np.histogram(energy_kev, line_kev * EDGES)[0]
        events += len(traces)
    pe_per_kev = 1 / kev_per_pe if response.knows_photoelectron else _TYPICAL_PE_PER_KEV
    variance = _EXCESS_NOISE_FACTOR / (line_kev * pe_per_kev) + _INTRINSIC_WIDTH**2
    return LineSpectrum(line_kev, float(np.sqrt(variance)), counts.tolist(), events)
