"""What has to be known of a channel before its traces mean anything."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from naipsd.settings.setup import Digitiser, TraceChannel

# The trigger comes part-way up the edge, so the last of the pretrigger may already hold light.
_BASELINE_SHARE = 0.8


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
            baseline_samples=max(1, int(_BASELINE_SHARE * pretrigger_ns / digitiser.sample_ns)),
            adc_max=2 ** (channel.adc_bits or digitiser.adc_bits) - 1,
        )


@dataclass(frozen=True)
class MeanPulse:
    """The light in one PMT, where its photoelectrons cannot be counted."""

    edges_ns: tuple[float, ...]  # of slices of the trace, after the trigger
    shares: tuple[float, ...]  # of the charge, in each
    rise_ns: float
    slow_noise_adc: float  # of the white noise whose sums would scatter as this PMT's do
    grain_adc: float  # shot noise: the variance of a slice's charge over its mean
    grain_samples: int  # how long that noise stays correlated, which is about a photoelectron's width
    averaged_noise_adc: float  # the electronic noise on the mean of so many samples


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
    lone_size: float | None = None  # what `size_of_pulses` gives at this gain; without it none is followed

    def __hash__(self) -> int:
        """Of few fields, because what is derived from a PMT is looked up for every call that scores."""
        return hash((self.name, self.noise_adc, self.charge_adc))


class ByPmt(NamedTuple):
    """Fields of `PmtResponse`, as arrays over the PMTs."""

    sign: np.ndarray
    noise_adc: np.ndarray
    delay_ns: np.ndarray
    height_adc: np.ndarray
    charge_adc: np.ndarray


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {key: tuple(value) if isinstance(value, list) else value for key, value in stored.items()}


def _pmt_from_dict(stored: dict[str, Any]) -> PmtResponse:
    parts: dict[str, Any] = {
        key: kind(**_with_tuples(stored[key]))
        for key, kind in (("readout", Readout), ("mean_pulse", MeanPulse))
        if stored.get(key)
    }
    return PmtResponse(**_with_tuples(stored) | parts)


@dataclass(frozen=True)
class CrystalResponse:
    """The crystal's PMTs, in the order of their names."""

    sample_ns: float
    recorded_ns: float  # how long the traces run after a pulse starts
    pmts: tuple[PmtResponse, ...]
    knows_photoelectron: bool = True  # if not, what is named `_pe` is in ADC counts, and is not for users
    slice_edges_ns: tuple[float, ...] = ()  # after the arrival; only where photoelectrons are not counted
    slice_shares: tuple[float, ...] = ()  # of the mean pulse

    @property
    def counted(self) -> bool:
        """Whether photoelectrons stand clear enough of the noise to be found one by one."""
        return not self.slice_edges_ns

    @cached_property
    def by_pmt(self) -> ByPmt:
        rows = [(p.readout.sign, p.noise_adc, p.delay_ns, p.height_adc, p.charge_adc) for p in self.pmts]
        return ByPmt(*np.array(rows, float).T.copy())

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "CrystalResponse":
        """The inverse of `dataclasses.asdict`, after a trip through JSON."""
        return cls(**_with_tuples(stored | {"pmts": list(map(_pmt_from_dict, stored["pmts"]))}))
