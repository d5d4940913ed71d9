"""The calibration of a channel, without which its traces cannot be interpreted.

The fields of these classes are stored by name, in photoelectron.json and in models, so their names are fixed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from naipsd.settings.setup import Digitiser, TraceChannel

# The baseline is this fraction of the pretrigger. A choice: the trigger comes part-way up the edge, so the
# end of the pretrigger may already hold light.
_BASELINE_FRACTION = 0.8


@dataclass(frozen=True)
class Readout:
    """How one channel's traces were recorded."""

    sign: int  # +1 or -1: makes pulses point up
    pretrigger_ns: float
    baseline_samples: int
    adc_max: int

    @classmethod
    def of(cls, channel: TraceChannel, digitiser: Digitiser) -> "Readout":
        pretrigger_ns = channel.pretrigger_ns or digitiser.pretrigger_ns
        return cls(
            sign=1 if (channel.polarity or digitiser.polarity) == "positive" else -1,
            pretrigger_ns=pretrigger_ns,
            baseline_samples=max(1, int(_BASELINE_FRACTION * pretrigger_ns / digitiser.sample_ns)),
            adc_max=2 ** (channel.adc_bits or digitiser.adc_bits) - 1,
        )


@dataclass(frozen=True)
class MeanPulse:
    """The light in one PMT, where its photoelectrons cannot be counted."""

    edges_ns: tuple[float, ...]  # of slices of the trace, after the trigger
    shares: tuple[float, ...]  # the fraction of the charge in each slice
    rise_ns: float
    slow_noise_adc: float  # the white noise per sample whose sums would scatter as this PMT's do
    grain_adc: float  # shot noise: the variance of a slice's charge over its mean
    grain_samples: int  # how long that noise stays correlated, which is about a photoelectron's width
    averaged_noise_adc: float  # the electronic noise on the mean of so many samples


@dataclass(frozen=True)
class Distortion:
    """What the search for photoelectrons must undo, where the noise is not white or the pulse not short."""

    response: tuple[float, ...]  # the mean photoelectron with its undershoot and echoes, over `charge_adc`
    noise_covariance_adc2: tuple[float, ...]  # between samples that are 0, 1, 2, ... apart
    peak_spread: float  # the relative scatter of one photoelectron's charge after the filter, noise included


@dataclass(frozen=True)
class GainReference:
    """A PMT's filtered lone pulses at calibration. The symbols are those of docs/gain.md, equation 5."""

    threshold_pe: float
    size_pe: float  # m₀
    relative_error: float  # of that size
    near_pulses: float  # n₀
    pileup_slope: float  # β
    pileup_slope_error: float


@dataclass(frozen=True)
class PmtResponse:
    """One crystal PMT's noise, delay and single photoelectron.

    Where the photoelectron is not known, `charge_adc` only matches the PMTs' gains, and averages one.
    """

    name: str
    readout: Readout
    noise_adc: float
    delay_ns: float  # taken off its times
    height_adc: float  # of the mean photoelectron
    charge_adc: float  # its whole area, as a sum of samples
    charge_spread: float  # standard deviation of that area, over its mean
    shape: tuple[float, ...]  # the mean photoelectron, sample by sample, summing to 1
    mean_pulse: MeanPulse | None = None
    # The mean charge of lone pulses at calibration, in photoelectrons: m₀ of docs/conditions.md, equation 3.
    lone_size: float | None = None
    distortion: Distortion | None = None
    gain_reference: GainReference | None = None  # replaces `lone_size` from format version 3

    def __hash__(self) -> int:
        """Uses few fields for speed, because every call that scores looks the PMT up in caches."""
        return hash((self.name, self.noise_adc, self.charge_adc))


class ByPmt(NamedTuple):
    """Fields of `PmtResponse`, as arrays over the PMTs."""

    sign: np.ndarray
    noise_adc: np.ndarray
    delay_ns: np.ndarray
    height_adc: np.ndarray
    charge_adc: np.ndarray


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    """JSON has turned the tuples into lists."""
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}


def _pmt_from_dict(stored: dict[str, Any]) -> PmtResponse:
    fields = _with_tuples(stored)
    fields["readout"] = Readout(**stored["readout"])
    if stored.get("mean_pulse"):
        fields["mean_pulse"] = MeanPulse(**_with_tuples(stored["mean_pulse"]))
    if stored.get("distortion"):
        fields["distortion"] = Distortion(**_with_tuples(stored["distortion"]))
    if stored.get("gain_reference"):
        fields["gain_reference"] = GainReference(**stored["gain_reference"])
    return PmtResponse(**fields)


@dataclass(frozen=True)
class CrystalResponse:
    """The crystal's PMTs, in the order of their names."""

    sample_ns: float
    recorded_ns: float  # how long the traces run after a pulse starts
    pmts: tuple[PmtResponse, ...]
    knows_photoelectron: bool = True  # if not, what is named `_pe` is in ADC counts, and is not for users
    slice_edges_ns: tuple[float, ...] = ()  # after the arrival; only where photoelectrons are not counted
    slice_shares: tuple[float, ...] = ()  # the fraction of the mean pulse's charge in each slice

    @property
    def counted(self) -> bool:
        """Whether photoelectrons stand clear enough of the noise to be found one by one."""
        return not self.slice_edges_ns

    @property
    def has_gain_references(self) -> bool:
        return all(pmt.gain_reference for pmt in self.pmts)

    def without_gain_references(self) -> "CrystalResponse":
        """As a model of format version 1 or 2 knows the crystal."""
        return replace(self, pmts=tuple(replace(pmt, gain_reference=None) for pmt in self.pmts))

    @cached_property
    def by_pmt(self) -> ByPmt:
        return ByPmt(
            sign=np.array([pmt.readout.sign for pmt in self.pmts], float),
            noise_adc=np.array([pmt.noise_adc for pmt in self.pmts], float),
            delay_ns=np.array([pmt.delay_ns for pmt in self.pmts], float),
            height_adc=np.array([pmt.height_adc for pmt in self.pmts], float),
            charge_adc=np.array([pmt.charge_adc for pmt in self.pmts], float),
        )

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CrystalResponse":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        fields = _with_tuples(stored)
        fields["pmts"] = tuple(_pmt_from_dict(pmt) for pmt in stored["pmts"])
        return cls(**fields)
